"""Figures 3 and 4, and their supplements: tPC against MCAHN on images and video."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from .drawing import below_gallery, curves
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
    below,
    deviation,
    means,
    on_seeds_of,
    samples,
    seeds,
    slope,
    spell,
)
from .trials import dataset, hopfield, mse, network, trial

_DATA_SETS = ("MovingMNIST", "CIFAR10", "UCF101")


def _measure_digits(settings: Settings, run: Run) -> Measured:
    results = run(
        {
            (name, length, seed): trial(dataset("MNIST", settings, length=length), model, seed)
            for length in settings["lengths"]
            for name, model in {TPC1: network(settings, length), MCAHN: hopfield(beta=settings["beta"])}.items()
            for seed in seeds(settings)
        }
    )
    return Measured(
        [Row(name, x, mse(settings, result["online"]), seed) for (name, x, seed), result in results.items()]
    )


def _plot_digits(measured: Measured, figure: Figure) -> None:
    curves(figure.subplots(), measured.rows, xlabel="sequence length", ylabel="online MSE", xscale="log")


def _digit_claims(rows: list[Row]) -> list[Claim]:
    return [
        below(
            "tPC's error is below MCAHN's, wherever there is more than one transition",
            rows,
            TPC1,
            MCAHN,
            start=3,
        )
    ]


def _order(settings: Settings, length: int) -> dict[str, Any]:
    return {"order": list(reversed(range(length)))} if settings.get("backwards") else {}


def _clip_results(settings: Settings, run: Run) -> dict[Any, dict[str, Any]]:
    models = {
        TPC1: network(settings),
        TPC2: network(settings, hidden=[settings["hidden"]]),
        MCAHN: hopfield(beta=settings["beta"]),
    }
    return run(
        {
            (name, count, seed): trial(
                dataset("MovingMNIST", settings, sequences=count, length=10, resolution=32),
                model,
                seed,
                **_order(settings, 10),
            )
            for count in settings["clips"]
            for name, model in models.items()
            # A claim compares the spread of the other two, and one seed has none.
            for seed in range(max(settings["seeds"], 1 if name == TPC2 else 2))
        }
    )


def _measure_clips(settings: Settings, run: Run) -> Measured:
    return Measured(
        [
            Row(name, x, mse(settings, result["offline"]), seed)
            for (name, x, seed), result in _clip_results(settings, run).items()
        ]
    )


def _plot_clips(measured: Measured, figure: Figure) -> None:
    curves(figure.subplots(), measured.rows, deviations=True, xlabel="clips memorized", ylabel="offline MSE")


def _clip_claims(rows: list[Row]) -> list[Claim]:
    growth = {name: slope(means(rows, name)) for name in (MCAHN, TPC1)}
    spread = {name: average(map(deviation, samples(rows, name).values())) for name in (MCAHN, TPC1)}
    ratios = {x: y / means(on_seeds_of(rows, TPC2), TPC1)[x] for x, y in means(rows, TPC2).items()}
    return [
        Claim(
            "MCAHN's error grows more slowly than tPC's",
            growth[MCAHN] < growth[TPC1],
            f"{growth[MCAHN]:.2g} against {growth[TPC1]:.2g} a clip",
        ),
        Claim(
            "MCAHN's error varies over twice as much between seeds",
            spread[MCAHN] > 2 * spread[TPC1],
            f"deviation {spread[MCAHN]:.2g} against {spread[TPC1]:.2g}",
        ),
        Claim(
            "1 and 2 layers are alike, within a factor of 2",
            all(0.5 < ratio < 2 for ratio in ratios.values()),
            f"2 layers over 1: {spell(ratios)}",
        ),
    ]


def _measure_pictures(mode: str, settings: Settings, run: Run) -> Measured:
    points: dict[Any, Point] = {}
    for name in _DATA_SETS:
        own = settings | settings[name]
        models = {TPC1: network(own), MCAHN: hopfield(beta=own["beta"])}
        for label, model in models.items():
            points |= {
                (label, name, seed): trial(
                    dataset(name, settings, **own["data"]), model, seed, **_order(own, own["data"]["length"])
                )
                for seed in seeds(settings)
            }
    results = run(points)
    rows = [
        Row(f"{label}, {name} {measure}", position, value, seed)
        for (label, name, seed), result in results.items()
        for measure, key in (("MSE", "by_position"), ("on track", "on_track"))
        for position, value in enumerate(result[mode][key], 1)
    ]
    pictures = {
        f"{name}, {mode}" + (f", clip {at + 1}" if name == "MovingMNIST" else ""): {"truth": truth}
        | {label: results[label, name, 0][mode]["frames"][at] for label in (TPC1, MCAHN)}
        for name in _DATA_SETS
        for at, truth in enumerate(results[TPC1, name, 0][mode]["truth"][:2])
    }
    return Measured(rows, pictures)


def _plot_pictures(measured: Measured, figure: Figure) -> None:
    lower = below_gallery(figure, measured.pictures, (11, 7.5), (3, 2), 2)
    for axis, name in zip(lower.subplots(1, 3), _DATA_SETS, strict=True):
        curves(
            axis,
            measured.rows,
            [f"{label}, {name} MSE" for label in (TPC1, MCAHN)],
            xlabel="frame",
            ylabel="offline MSE",
            title=name,
        )


def _picture_claims(rows: list[Row]) -> list[Claim]:
    claims = []
    for name in _DATA_SETS:
        ours, theirs = (average(means(rows, f"{label}, {name} on track").values()) for label in (TPC1, MCAHN))
        claims += [
            Claim(
                f"On {name}, MCAHN falls into other frames, for over a tenth of the recall",
                theirs < 0.9,
                f"{theirs:.0%} on track",
            ),
            Claim(
                f"On {name}, tPC stays on the sequence, for nine tenths of the recall",
                ours >= 0.9,
                f"{ours:.0%} on track",
            ),
        ]
    return claims


def _measure_online(settings: Settings, run: Run) -> Measured:
    shared = {name: settings[name] for name in ("root", "download")}
    measured = _measure_pictures("online", settings["fig4"] | shared, run)
    for (name, count, seed), result in _clip_results(settings["fig3b"] | shared, run).items():
        measured.rows += [
            Row(f"{name}, {mode}", count, mse(settings["fig3b"], result[mode]), seed) for mode in ("online", "offline")
        ]
    return measured


def _plot_online(measured: Measured, figure: Figure) -> None:
    lower = below_gallery(figure, measured.pictures, (11, 7.5), (3, 2), 2)
    names = [f"{TPC1}, online", f"{TPC2}, online", f"{MCAHN}, online", f"{MCAHN}, offline"]
    curves(lower.subplots(), measured.rows, names, xlabel="MovingMNIST clips memorized", ylabel="MSE")


def _online_claims(rows: list[Row]) -> list[Claim]:
    return [
        below(
            "Online cues pull MCAHN out of wrong attractors, and lower its error",
            rows,
            f"{MCAHN}, online",
            f"{MCAHN}, offline",
        ),
        *(
            below(f"Online, MCAHN beats {name} on MovingMNIST", on_seeds_of(rows, ours), f"{MCAHN}, online", ours)
            for name, ours in ((name, f"{name}, online") for name in (TPC1, TPC2))
        ),
    ]


def _measure_cifar(settings: Settings, run: Run) -> Measured:
    activations = {"online": "linear", "offline": "tanh"}
    results = run(
        {
            (name, mode, length, seed): trial(dataset("CIFAR10", settings, length=length), model, seed)
            for length in settings["lengths"]
            for mode, activation in activations.items()
            for seed in seeds(settings)
            for name, model in {
                TPC1: network(settings, length, activation=activation),
                MCAHN: hopfield(beta=settings["beta"]),
            }.items()
        }
    )
    shown = min(settings["lengths"], key=lambda length: abs(length - 32))
    pictures = {
        f"{shown} images, {mode}": {"truth": results[TPC1, mode, shown, 0][mode]["truth"][0]}
        | {name: results[name, mode, shown, 0][mode]["frames"][0] for name in (TPC1, MCAHN)}
        for mode in activations
    }
    return Measured(
        [
            Row(f"{name}, {mode}", x, mse(settings, result[mode]), seed)
            for (name, mode, x, seed), result in results.items()
        ],
        pictures,
    )


def _plot_cifar(measured: Measured, figure: Figure) -> None:
    lower = below_gallery(figure, measured.pictures, (13, 7), (4, 3))
    for axis, mode in zip(lower.subplots(1, 2), ("online", "offline"), strict=True):
        curves(
            axis,
            measured.rows,
            [f"{TPC1}, {mode}", f"{MCAHN}, {mode}"],
            xlabel="sequence length",
            ylabel=f"{mode} MSE",
            xscale="log",
        )


def _cifar_claims(rows: list[Row]) -> list[Claim]:
    offline = means(rows, f"{TPC1}, offline")
    short, long = average(y for x, y in offline.items() if x < 64), [y for x, y in offline.items() if x >= 64]
    return [
        below(
            "Online, MCAHN's error is over twice tPC's",
            rows,
            f"{TPC1}, online",
            f"{MCAHN}, online",
            start=3,
            factor=2,
        ),
        Claim(
            "tPC's offline error explodes from length 64, to ten times that of shorter ones",
            min(long, default=0) > 10 * short,
            spell(offline),
        ),
    ]


FIG3A = Experiment("Sequences of digits", _measure_digits, _plot_digits, _digit_claims)
FIG3B = Experiment(
    "Many MovingMNIST clips",
    _measure_clips,
    _plot_clips,
    _clip_claims,
    "Lines are means, and bands one standard deviation",
)
FIG4 = Experiment(
    "Offline recall of images and video",
    partial(_measure_pictures, "offline"),
    _plot_pictures,
    _picture_claims,
)
SM_CIFAR = Experiment("Sequences of CIFAR10 images", _measure_cifar, _plot_cifar, _cifar_claims)
SM_ONLINE = Experiment("Online recall of images and video", _measure_online, _plot_online, _online_claims)
