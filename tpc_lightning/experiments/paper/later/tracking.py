"""Tracking, after Millidge and others (2024): tPC's errors as multiples of the Kalman filter's."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from tpc_lightning.experiments.paper.experiment import (
    TPC2,
    Claim,
    Experiment,
    Measured,
    Point,
    Row,
    Run,
    Settings,
    samples,
    seeds,
    spell,
)

from . import tracking_trials as trials
from .medians import at_end, dots, median, median_curves, spell_spread

#: A higher multiple, or none at all, is recorded as this one.
DIVERGED = 1e6
OWN, STEADY, LEARNED = "the noises' precisions", "Kalman's steady precision", "learned precision"
ONE_SEQUENCE = f"{TPC2}, {LEARNED} from one sequence"
DIFFERENCE = f"{TPC2}, largest difference from the steady filter's state"
MATRICES = ("true", "learned", "random")
_BY_STEPS = f"{TPC2}, steps of "
_CORRELATED = ("diagonal", "full")
# The thresholds of the claims.
_NEARLY, _AIM, _ROUNDING, _FAR = 1.25, 1.05, 1e-6, 10


def with_precision(precision: str, noise: str = "identity") -> str:
    """Name the series of the state's error under a precision, with the true matrices and settled inference."""
    return f"{TPC2}, {precision}" + f" under {noise} noise" * (noise != "identity")


def with_matrices(matrices: str, error: str) -> str:
    """Name the series of the error of the state or of the prediction, with no precisions."""
    return f"{TPC2}, {error} with {matrices} matrices"


def _points(settings: Settings) -> dict[Any, Point]:
    def point(function: Callable[..., dict[str, Any]], noise: str = "identity", **arguments: Any) -> Point:
        return Point(function, {"draws": [*seeds(settings)], "length": settings["length"], "noise": noise} | arguments)

    precision, learning = settings["precision"], settings["matrices"]
    points: dict[Any, Point] = {
        (steps, rate): point(trials.track_in_steps, steps=steps, rate=rate)
        for rate in settings["inference_rates"]
        for steps in settings["inference_steps"]
    }
    for noise in trials.NOISES:
        points["kalman", noise] = point(trials.track_by_kalman, noise)
        points[OWN, noise] = point(trials.track_with_noise_precision, noise)
        only_the_end = {"passes": [max(precision["passes"])]} if noise in _CORRELATED else {}
        points[LEARNED, noise] = point(trials.track_with_learned_precision, noise, **precision | only_the_end)
    return points | {
        ONE_SEQUENCE: point(trials.track_with_learned_precision, **precision | {"sequences": 1}),
        STEADY: point(trials.track_with_steady_precision),
        "true": point(trials.track_in_steps, steps=learning["steps"], rate=learning["rate"]),
        "random": point(trials.track_from_random_matrices, **learning | {"epochs": 0}),
        "learned": point(trials.track_from_random_matrices, **learning),
    }


def _measure(settings: Settings, run: Run) -> Measured:
    results, rows = run(_points(settings)), list[Row]()

    def add(series: str, result: dict[str, Any], x: float = 0, noise: str = "identity", error: str = "state") -> None:
        pairs = zip(result[error], results["kalman", noise][error], strict=True)
        rows.extend(Row(series, x, min(own / best, DIVERGED), seed) for seed, (own, best) in enumerate(pairs))

    for rate in settings["inference_rates"]:
        for steps in settings["inference_steps"]:
            add(f"{_BY_STEPS}{rate:g}", results[steps, rate], steps)
    for noise in trials.NOISES:
        add(with_precision(OWN, noise), results[OWN, noise], noise=noise)
        for passes, result in results[LEARNED, noise]["after"].items():
            add(with_precision(LEARNED, noise), result, passes, noise)
    for passes, result in results[ONE_SEQUENCE]["after"].items():
        add(ONE_SEQUENCE, result, passes)
    add(with_precision(STEADY), results[STEADY])
    rows += [Row(DIFFERENCE, 0, value, seed) for seed, value in enumerate(results[STEADY]["difference"])]
    for matrices in MATRICES:
        for error in "state", "prediction":
            add(with_matrices(matrices, error), results[matrices], error=error)
    return Measured(rows)


def _step_series(rows: list[Row]) -> list[str]:
    """Return the series that vary the inference steps, from the lowest inference rate up."""
    names = {row.series for row in rows if row.series.startswith(_BY_STEPS)}
    return sorted(names, key=lambda name: float(name.removeprefix(_BY_STEPS)))


def _diverged(rows: list[Row], series: str) -> str:
    values = at_end(rows, series)
    return f"{values.count(DIVERGED)} of {len(values)} diverge"


def _plot(measured: Measured, figure: Figure) -> None:
    figure.set_size_inches(11, 7.5)
    rows, axes = measured.rows, figure.subplots(2, 2, width_ratios=(2, 3))
    (by_steps, by_precision), (by_passes, by_matrices) = axes
    of_state = {"ylabel": "state's MSE / Kalman's", "yscale": "log"}
    rates = {name: f"{name.partition(', ')[2]}: {_diverged(rows, name)}" for name in _step_series(rows)}
    median_curves(by_steps, rows, rates, title="No precisions", xlabel="inference steps", ylim=(0.9, 100), **of_state)
    precisions = {with_precision(STEADY): "Kalman's\nsteady"} | {
        with_precision(precision, noise): f"{label},\n{noise}"
        for noise in trials.NOISES
        for precision, label in ((OWN, "noises'"), (LEARNED, "learned"))
    }
    dots(by_precision, rows, precisions, title="Settled inference", xlabel="precision, and kind of noise", **of_state)
    learned = {with_precision(LEARNED): "from many sequences", ONE_SEQUENCE: "from one"}
    median_curves(by_passes, rows, learned, title="A learned precision", xlabel="passes", ylabel=of_state["ylabel"])
    matrices = {with_matrices(one, error): f"{error},\n{one}" for error in ("prediction", "state") for one in MATRICES}
    dots(by_matrices, rows, matrices, title="True, learned and random matrices", ylabel="MSE / Kalman's", yscale="log")
    for axis in axes.flat:
        axis.axhline(1, color="0.6", lw=0.8, zorder=0)


def _claims(rows: list[Row]) -> list[Claim]:
    return [*_claims_on_inference(rows), *_claims_on_learned_precision(rows), *_claims_on_matrices(rows)]


def _median_at_most(text: str, values: list[float], limit: float) -> Claim:
    claim = f"{text}, the state's median error is at most {limit:g} times Kalman's"
    return Claim(claim, median(values) <= limit, spell_spread(values))


def _claims_on_inference(rows: list[Row]) -> list[Claim]:
    slowest, steady = _step_series(rows)[0], at_end(rows, with_precision(STEADY))
    curve = {steps: median(values) for steps, values in samples(rows, slowest).items()}
    diverging = "; ".join(f"{name.partition(', ')[2]}: {_diverged(rows, name)}" for name in _step_series(rows))
    difference = max(at_end(rows, DIFFERENCE))
    return [
        _median_at_most(f"With the true matrices and {OWN}", at_end(rows, with_precision(OWN)), _NEARLY),
        Claim(
            "At the lowest rate, the median error is lower after the most steps of inference than after the fewest",
            curve[max(curve)] < curve[min(curve)],
            f"{spell(curve)}; {diverging}",
        ),
        Claim(
            f"With {STEADY}, every state is that of the steady Kalman filter, within {_ROUNDING:g}",
            difference <= _ROUNDING,
            f"at most {difference:.1e}; beside the filter that knows the start: {spell_spread(steady)}",
        ),
    ]


def _claims_on_learned_precision(rows: list[Row]) -> list[Claim]:
    learned = at_end(rows, with_precision(LEARNED))
    within = sum(value <= _AIM for value in learned)
    pairs = {
        noise: [median(at_end(rows, with_precision(one, noise))) for one in (OWN, LEARNED)] for noise in _CORRELATED
    }
    return [
        _median_at_most(f"With a {LEARNED}", learned, _AIM),
        Claim(
            f"That is so for every draw of C, within {_AIM:g}", within == len(learned), f"{within} of {len(learned)}"
        ),
        _median_at_most("With a precision learned from one sequence", at_end(rows, ONE_SEQUENCE), _AIM),
        Claim(
            f"Under uneven and correlated noises too, a {LEARNED} has a lower median error than {OWN}",
            all(after < before for before, after in pairs.values()),
            "; ".join(f"{noise}: {after:.3g} against {before:.3g}" for noise, (before, after) in pairs.items()),
        ),
    ]


def _claims_on_matrices(rows: list[Row]) -> list[Claim]:
    true, learned, random = (median(at_end(rows, with_matrices(one, "prediction"))) for one in MATRICES)
    true_state, learned_state = (median(at_end(rows, with_matrices(one, "state"))) for one in MATRICES[:2])
    series = with_matrices("learned", "prediction")
    return [
        Claim(
            f"Learned matrices predict the observations with at most {_NEARLY:g} times the true ones' median error",
            learned <= _NEARLY * true,
            f"true: median {true:.3g}; learned: {spell_spread(at_end(rows, series))}; {_diverged(rows, series)}",
        ),
        Claim(
            f"Random matrices predict them with over {_FAR} times the learned ones' median error",
            random > _FAR * learned,
            f"{random:.3g} against {learned:.3g} times Kalman's",
        ),
        Claim(
            f"The learned state is not the true one: its median error is over {_FAR} times that with true matrices",
            learned_state > _FAR * true_state,
            f"{learned_state:.3g} against {true_state:.3g} times Kalman's",
        ),
    ]


TRACKING = Experiment(
    "Tracking beside the Kalman filter",
    _measure,
    _plot,
    _claims,
    "Each seed draws a C. Lines and bars are medians, and whiskers reach the quartiles. A draw that diverges counts "
    "as a million. Errors are on a sequence that nothing learned from. Inference starts from the prediction, and not "
    "from the last estimate",
)
