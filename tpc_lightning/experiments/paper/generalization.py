"""Figures 6D to 6F: from memorizing rotating digits to rotating letters."""

from itertools import pairwise

from matplotlib.figure import Figure

from .drawing import below_gallery, curves
from .experiment import TPC2, Claim, Experiment, Measured, Row, Run, Settings, means, seeds, spell
from .trials import dataset, mse, network, trial

_SPLITS = {"seen digits": "offline", "unseen letters": "unseen"}


def _measure(settings: Settings, run: Run) -> Measured:
    model = network(
        settings, hidden=[settings["hidden"]], activation="tanh", inference_steps=settings["inference_steps"]
    )
    results = run(
        {
            (size, seed): trial(
                dataset(
                    "RotatingDigits",
                    settings,
                    sequences=size,
                    upright=settings.get("upright", True),
                    **settings["data"],
                ),
                model,
                seed,
                unseen=True,
            )
            for size in settings["sizes"]
            for seed in seeds(settings)
        }
    )
    rows = [
        Row(f"{TPC2}, {name}", size, mse(settings, result[key]), seed)
        for (size, seed), result in results.items()
        for name, key in _SPLITS.items()
    ]
    ends = min(settings["sizes"]), max(settings["sizes"])
    pictures = {
        name: {"truth": results[ends[0], 0][key]["truth"][0]}
        | {f"{size} sequences": results[size, 0][key]["frames"][0] for size in ends}
        for name, key in _SPLITS.items()
    }
    return Measured(rows, pictures)


def _plot(measured: Measured, figure: Figure) -> None:
    lower = below_gallery(figure, measured.pictures, (11, 6), (2, 3), 2)
    curves(lower.subplots(), measured.rows, xlabel="training sequences", ylabel="offline MSE", xscale="log")


def _claims(rows: list[Row]) -> list[Claim]:
    errors = {name: means(rows, f"{TPC2}, {name}") for name in _SPLITS}
    return [
        Claim(
            f"The error on {name} falls with each rise in training size",
            len(curve) > 1 and all(a > b for a, b in pairwise(curve.values())),
            spell(curve),
        )
        for name, curve in errors.items()
    ]


FIG6DEF = Experiment("Generalizing a rotation", _measure, _plot, _claims)
