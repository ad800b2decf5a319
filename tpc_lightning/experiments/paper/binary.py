"""Figure 2: tPC against polynomial Hopfield networks, on patterns of ±1."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from tpc_lightning.datamodules import BinaryPatternsDataModule
from tpc_lightning.results.recalls import recall

from .drawing import below_gallery, curves
from .experiment import (
    EXACT,
    TPC1,
    Claim,
    Experiment,
    Measured,
    Point,
    Row,
    Run,
    Settings,
    average,
    below,
    means,
    seeds,
    spell,
)
from .trials import dataset, hopfield, memorized, mse, network, trial

_TOLERATED_BIT_ERROR = 0.01
# A polynomial's capacity runs to tens of thousands, where this many cues a trial estimate the error well.
_MOST_CUES = 500


def capacity(model: dict[str, Any], size: int, bias: float, trials: int, seed: int, flip: str) -> dict[str, Any]:
    """Find the longest sequence with a bit error under 0.01, by doubling and then bisection, to 1% at worst."""

    def holds(length: int) -> bool:
        sequences = BinaryPatternsDataModule(
            sequences=trials, length=length, size=size, bias=bias, flip=flip, seed=seed
        ).stored
        assert isinstance(sequences, Tensor)
        if model["learning"] is None:
            errors = [
                recall(memorized(model, one[None], seed), one[: _MOST_CUES + 1], "online", snap="sign").mse
                for one in sequences
            ]
        else:
            errors = [
                recall(
                    memorized(model, sequences[:, None], seed, trials),
                    sequences[:, None],
                    "online",
                    snap="sign",
                ).mse
            ]
        return average((error or 0) / 4 for error in errors) < _TOLERATED_BIT_ERROR  # a wrong bit is off by 2

    good, bad = 1, 2
    while holds(bad):
        good, bad = bad, 2 * bad
    while bad - good > max(1, good // 100):
        middle = (good + bad) // 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return {"capacity": good}


def _polynomials(settings: Settings) -> dict[str, dict[str, Any]]:
    return {f"AHN d={degree}": hopfield(separation="polynomial", degree=degree) for degree in settings["degrees"]}


def _capacities(settings: Settings, run: Run, conditions: dict[float, tuple[int, float]]) -> Measured:
    points = {}
    for x, (size, bias) in conditions.items():
        local = {"rule": "hebbian", "lr": 1 / size, "epochs": settings["epochs"], "updates": "sequence"}
        models = {
            TPC1: {"arguments": {"init": "uniform"}, "learning": local},
            EXACT: {"arguments": {}, "learning": {"rule": "exact"}},
        }
        for name, model in (models | _polynomials(settings)).items():
            for seed in seeds(settings):
                arguments = {
                    "model": model,
                    "size": size,
                    "bias": bias,
                    "trials": settings["trials"],
                    "seed": seed,
                    "flip": settings.get("flip", "pattern"),
                }
                points[name, x, seed] = Point(capacity, arguments)
    return Measured([Row(name, x, result["capacity"], seed) for (name, x, seed), result in run(points).items()])


def _measure_sizes(settings: Settings, run: Run) -> Measured:
    return _capacities(settings, run, {size: (size, 0.0) for size in settings["sizes"]})


def _measure_biases(settings: Settings, run: Run) -> Measured:
    return _capacities(settings, run, {bias: (settings["size"], bias) for bias in settings["biases"]})


def _plot_capacity(x_label: str, measured: Measured, figure: Figure) -> None:
    curves(figure.subplots(), measured.rows, xlabel=x_label, ylabel="capacity (patterns)", yscale="log")


def _size_claims(rows: list[Row]) -> list[Claim]:
    return [
        below("From N = 30 up, tPC holds more than AHN d=1", rows, "AHN d=1", TPC1, start=30),
        below("From N = 30 up, tPC holds less than AHN d=2", rows, TPC1, "AHN d=2", start=30),
    ]


def _bias_claims(rows: list[Row]) -> list[Claim]:
    claims = []
    for name in dict.fromkeys(row.series for row in rows):
        curve = means(rows, name)
        first, *_, last = [*curve.values(), curve[max(curve)]]
        if name.startswith("AHN"):
            text, holds = (
                f"{name} collapses with correlation, to under a quarter of its capacity",
                last < first / 4,
            )
        else:
            text, holds = (
                f"{name} stays nearly level, above three quarters of its capacity",
                min(curve.values()) > 0.75 * first,
            )
        claims.append(Claim(text, holds, f"{first:.0f} at b = {min(curve):g}, {last:.0f} at b = {max(curve):g}"))
    return claims


def _measure_digits(settings: Settings, run: Run) -> Measured:
    models = {TPC1: network(settings)} | _polynomials(settings)
    results = run(
        {
            (name, length, seed): trial(
                dataset("MNIST", settings, length=length, order="ascending", binary=True), model, seed, snap="sign"
            )
            for length in settings["lengths"]
            for name, model in models.items()
            for seed in seeds(settings)
        }
    )
    pictures = {
        f"length {length}": {"truth": results[TPC1, length, 0]["online"]["truth"][0]}
        | {name: results[name, length, 0]["online"]["frames"][0] for name in models}
        for length in settings["lengths"]
    }
    return Measured(
        [Row(name, x, mse(settings, result["online"]) / 4, seed) for (name, x, seed), result in results.items()],
        pictures,
    )


def _plot_digits(measured: Measured, figure: Figure) -> None:
    lower = below_gallery(figure, measured.pictures, (9, 8), (3, 2), 2)
    curves(lower.subplots(), measured.rows, xlabel="sequence length", ylabel="online bit error")


def _digit_claims(rows: list[Row]) -> list[Claim]:
    claims = []
    for name in ("AHN d=1", "AHN d=2"):
        errors = {x: y for x, y in means(rows, name).items() if x >= 3}
        failed = min(errors.values(), default=0) > _TOLERATED_BIT_ERROR
        claims.append(Claim(f"{name} fails from length 3, with a bit error over 0.01", failed, spell(errors)))
    errors = means(rows, TPC1)
    return [
        *claims,
        Claim("tPC fails at no length", max(errors.values()) <= _TOLERATED_BIT_ERROR, spell(errors)),
    ]


FIG2A = Experiment(
    "Capacity for uncorrelated patterns", _measure_sizes, partial(_plot_capacity, "neurons, N"), _size_claims
)
FIG2B = Experiment(
    "Capacity for correlated patterns",
    _measure_biases,
    partial(_plot_capacity, "bias, b (correlation b²)"),
    _bias_claims,
)
FIG2C = Experiment("Binary digits", _measure_digits, _plot_digits, _digit_claims)
