"""Figures 6A to 6C, and the aliased video: frames that repeat, and the hidden layer that tells them apart."""

import math
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from tpc_lightning.datamodules import MovingBarDataModule
from tpc_lightning.results.recalls import recall

from .drawing import MODEL_COLOURS, below_gallery, curves
from .experiment import (
    MCAHN,
    TPC1,
    TPC2,
    Claim,
    Experiment,
    Measured,
    Point,
    Row,
    Run,
    Settings,
    average,
    means,
    seeds,
)
from .trials import dataset, hopfield, memorized, mse, network, trial

BLEND = "blend of the two successors"
_LEAST_GAP = 0.1


def _networks(settings: Settings, length: int = 0) -> dict[str, dict[str, Any]]:
    return {
        TPC1: network(settings, length),
        TPC2: network(settings, length, hidden=[settings["hidden"]], activation="tanh"),
    }


def _there_and_back(settings: Settings, run: Run, data: dict[str, Any], title: str) -> Measured:
    """Measure offline recall of frames played forward and then back, so that each but the ends has two successors."""
    order = [*range(data["length"]), *reversed(range(data["length"] - 1))]
    models = _networks(settings) | {MCAHN: hopfield(beta=settings["beta"])}
    results = run(
        {
            (name, seed): trial(data, model, seed, order=order)
            for name, model in models.items()
            for seed in seeds(settings)
        }
    )
    rows = [
        Row(name, at, error, seed)
        for (name, seed), result in results.items()
        for at, error in enumerate(result["offline"]["by_position"], 1)
    ]
    for seed in seeds(settings):
        truth = results[TPC1, seed]["offline"]["truth"][0]
        forks = [at for at in range(2, len(truth)) if order[at - 1] != max(order)]
        rows += [Row(BLEND, at, float((truth[at] - truth[at - 2]).square().mean() / 4), seed) for at in forks]
    pictures = {"truth": results[TPC1, 0]["offline"]["truth"][0]} | {
        name: results[name, 0]["offline"]["frames"][0] for name in models
    }
    return Measured(rows, {title: pictures})


def _measure_digits(settings: Settings, run: Run) -> Measured:
    return _there_and_back(
        settings, run, dataset("MNIST", settings, length=3, order="ascending"), "digits A B C B A, offline"
    )


def _measure_video(settings: Settings, run: Run) -> Measured:
    title = "a UCF101 clip played forward and then back, offline"
    return _there_and_back(settings, run, dataset("UCF101", settings, **settings["data"]), title)


def _plot_forks(measured: Measured, figure: Figure) -> None:
    lower = below_gallery(figure, measured.pictures, (7, 7.5), (3, 2))
    curves(lower.subplots(), measured.rows, xlabel="frame", ylabel="offline MSE")


def _fork_claims(rows: list[Row]) -> list[Claim]:
    blend, claims = means(rows, BLEND), []
    for name in (TPC2, TPC1, MCAHN):
        share = average(means(rows, name)[x] for x in blend) / average(blend.values())
        verb = "resolves" if name == TPC2 else "does not resolve"
        text = f"{name} {verb} the repeat, which takes under a tenth of a blend's error"
        claims.append(
            Claim(text, (share < 0.1) == (name == TPC2), f"{share:.2g} of a blend's error after repeated frames")
        )
    return claims


def _measure_repeats(settings: Settings, run: Run) -> Measured:
    results = run(
        {
            (f"{name}, {condition}", length, seed): trial(
                dataset("MNIST", settings, length=length, repeated=share), model, seed
            )
            for length in settings["lengths"]
            for name, model in _networks(settings, length).items()
            for seed in seeds(settings)
            for condition, share in (("no repeats", 0.0), ("repeats", settings["repeated"]))
        }
    )
    return Measured(
        [Row(name, x, mse(settings, result["online"]), seed) for (name, x, seed), result in results.items()]
    )


def _plot_repeats(measured: Measured, figure: Figure) -> None:
    curves(figure.subplots(), measured.rows, xlabel="sequence length", ylabel="online MSE", xscale="log")


def _repeat_claims(rows: list[Row]) -> list[Claim]:
    one, two = (
        average(means(rows, f"{name}, repeats").values()) - average(means(rows, f"{name}, no repeats").values())
        for name in (TPC1, TPC2)
    )
    return [
        Claim(
            "Repeats add over twice as much error to 1 layer as to 2",
            one > 2 * max(two, 0),
            f"{one:+.2g} against {two:+.2g}",
        )
    ]


def recall_bar(settings: Settings, seed: int) -> dict[str, Any]:
    bar = MovingBarDataModule().stored
    assert isinstance(bar, Tensor)
    arguments = {name: settings[name] for name in ("inference_steps", "inference_rate")}
    memory: Any = memorized(network(settings, hidden=[settings["hidden"]], first_state="zeros", **arguments), bar, seed)
    memory.inference_steps = settings["cue_steps"]
    recalled = recall(memory, bar[0])
    return {"truth": bar[0], "frames": recalled.frames.cpu(), "states": recalled.states[0].tolist()}


def _measure_bar(settings: Settings, run: Run) -> Measured:
    own = {name: value for name, value in settings.items() if name not in ("root", "download", "seeds")}
    results = run({seed: Point(recall_bar, {"settings": own, "seed": seed}) for seed in seeds(settings)})
    rows = [
        Row(f"{TPC2}, frame {time}", unit, activity, seed)
        for seed, result in results.items()
        for time, state in enumerate(result["states"])
        for unit, activity in enumerate(state, 1)
    ]
    return Measured(rows, {"offline recall, seed 0": {"truth": results[0]["truth"], TPC2: results[0]["frames"]}})


def _state(rows: list[Row], time: int, seed: int | None) -> list[float]:
    return [row.y for row in rows if (row.series, row.seed) == (f"{TPC2}, frame {time}", seed)]


def _plot_bar(measured: Measured, figure: Figure) -> None:
    left, right = below_gallery(figure, measured.pictures, (10, 5.5), (1, 1)).subfigures(1, 2, width_ratios=(3, 1))
    gaps, axis = _gaps(measured.rows), right.subplots()
    axis.bar(range(len(gaps)), gaps, color=MODEL_COLOURS[TPC2])
    axis.axhline(_LEAST_GAP, color="black", ls=":")
    axis.set(xlabel="seed", ylabel="distance of the equal frames'\nstates, over their norm", xticks=range(len(gaps)))
    for time, axis in enumerate(left.subplots(1, 5, sharey=True)):
        state = _state(measured.rows, time, 0)
        axis.bar(range(1, len(state) + 1), state, color=MODEL_COLOURS[TPC2] if time in (1, 3) else "0.7")
        axis.set(xlabel="hidden unit", ylabel="" if time else "activity, seed 0", xticks=range(1, len(state) + 1))
        axis.set_title(f"frame {time}" + (" (equal)" if time in (1, 3) else ""), fontsize=9)


def _gaps(rows: list[Row]) -> list[float]:
    pairs = [(_state(rows, 1, seed), _state(rows, 3, seed)) for seed in dict.fromkeys(row.seed for row in rows)]
    return [2 * math.dist(one, other) / (math.hypot(*one) + math.hypot(*other)) for one, other in pairs]


def _bar_claims(rows: list[Row]) -> list[Claim]:
    gaps = _gaps(rows)
    text = "On every seed, the equal frames' hidden states differ by over a tenth of their norm"
    return [Claim(text, min(gaps) > _LEAST_GAP, f"by {min(gaps):.2f} to {max(gaps):.2f} of it")]


FIG6A = Experiment("A repeated digit", _measure_digits, _plot_forks, _fork_claims)
FIG6B = Experiment("A fifth of the frames repeated", _measure_repeats, _plot_repeats, _repeat_claims)
FIG6C = Experiment(
    "Hidden states of equal frames", _measure_bar, _plot_bar, _bar_claims, "On the right, each seed has one bar"
)
SM_ALIASED_VIDEO = Experiment(
    "A video with repeats (not the paper's PushUps)", _measure_video, _plot_forks, _fork_claims
)
