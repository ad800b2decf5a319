"""Real neurons: prediction, co-smoothing and decoding beside rivals and controls, and the ring in REM sleep."""

import hashlib
from itertools import product
from typing import Any

from matplotlib.figure import Figure

from tpc_lightning.experiments.paper.experiment import (
    Claim,
    Experiment,
    Measured,
    Point,
    Row,
    Run,
    Settings,
    average,
    seeds,
)
from tpc_lightning.runs.config_files import read_yaml, shipped_configs

from .fits import recording_file
from .medians import dots
from .neuron_trials import HEAD, RAT, run_baselines, run_model

MAP, SPIKES, DEEP, GRU = "MapTPC", "tPC traces", "DeepTPC", "GRU"
LINEAR, SMALL_GRU, REGRESSION, SMOOTHED = "linear", "small GRU", "regression", "smoothed spikes"
AHEAD, INFERRED, DECODED, UNTRAINED = "ahead", "inferred", "decoded", "decoded untrained"
_RIVALS: dict[str, dict[str, Any]] = {SPIKES: {}, DEEP: {"model.memory": "DeepTPC"}, GRU: {"model.memory": "RNN"}}
_BASELINES = {"linear": (LINEAR, AHEAD), "gru": (SMALL_GRU, AHEAD), "regression": (REGRESSION, INFERRED)}
_FILES = {
    HEAD: ("dataHD.mat", "the repository PeyracheLab/Class-Decoding"),
    RAT: ("buddy.npz", "CEBRA's rat Buddy, as the manual's page on this experiment describes"),
}
_CELLS = {HEAD: "head-direction cells", RAT: "place cells"}
_SLEEP = ("asleep", "swapped", "shifted")
_BITS, _MARGINS, _DEGREES, _CEBRA, _IN_SLEEP = 1.25, (0.1, 0.3), (16, 12), 12.8, 0.3


def series(model: str, measure: str, recording: str = HEAD) -> str:
    return f"{model}, {measure} in the {recording}"


def _measure(settings: Settings, run: Run) -> Measured:
    files = {name: recording_file(settings["root"], *source) for name, source in _FILES.items()}
    digests = {name: hashlib.sha256(file.read_bytes()).hexdigest() for name, file in files.items()}
    tasks = [(HEAD, None), (RAT, None), *((RAT, fold) for fold in settings["folds"])]

    def recording(name: str, fold: int | None) -> dict[str, Any]:
        bins = None if settings["whole"] else settings["bins"]
        return {"name": name, "path": str(files[name]), "fold": fold, "bins": bins, "digest": digests[name]}

    def point(task: Any, model: str, seed: int, setting: Any = None, **options: bool) -> Point:
        config = read_yaml(shipped_configs()["spikes_map" if model == MAP else "spikes"])
        changes = (
            _RIVALS[model] | dict(zip(("model.lr", "model.weight_decay"), setting, strict=True)) if setting else {}
        )
        changes |= {"trainer.max_epochs": settings["epochs"]} if setting else {}
        return Point(run_model, {"layers": [config, changes], "recording": recording(*task), "seed": seed, **options})

    grid, cases = list(product(settings["rates"], settings["weight_decays"])), list(product(tasks, _RIVALS))
    tried = run(
        {
            (task, model, one): point(task, model, settings["tuning_seed"], one, tunes=True)
            for (task, model), one in product(cases, grid)
        }
    )
    best = {case: max(grid, key=lambda one: tried[(*case, one)][AHEAD]) for case in cases}
    results = run(
        {
            (task, model, seed): point(task, model, seed, best.get((task, model)), sleeps=model == MAP)
            for task, model, seed in product(tasks, (MAP, *_RIVALS), seeds(settings))
        }
        | {(task, LINEAR, 0): Point(run_baselines, {"recording": recording(*task), "seed": 0}) for task in tasks[:2]}
    )
    rows = [
        Row(series(model, kind, name), -1 if fold is None else fold, value, None)
        for ((name, fold), model), own in best.items()
        for kind, value in zip(("rate", "weight decay"), own, strict=True)
    ]
    for ((name, fold), model, seed), scores in results.items():
        names: dict[str, tuple[str, str]] = {"memory": (model, DECODED), "untrained": (model, UNTRAINED)} | _BASELINES
        names |= {"smoothed": (SMOOTHED, DECODED)} if (model, seed) == (MAP, 0) else {}
        names |= {key: (model, key) for key in scores if fold is None and key.endswith((AHEAD, INFERRED, "leaps"))}
        rows += [Row(series(*names[key], name), fold or 0, scores[key], seed) for key in scores if key in names]
    return Measured(rows)


def _plot(measured: Measured, figure: Figure) -> None:
    figure.set_size_inches(14, 9.5)
    axes, models = figure.subplots(3, 3), (MAP, *_RIVALS)

    def panel(axis: Any, labels: dict[str, str], title: str, unit: str) -> None:
        dots(
            axis,
            [row._replace(x=0) for row in measured.rows],
            {name: text.replace(" ", "\n") for name, text in labels.items()},
            title=title,
            ylabel=unit,
        )

    for row, name, cells, unit in (axes[0], HEAD, "Head direction", "degrees"), (axes[1], RAT, "Place cells", "cm"):
        ahead = {series(model, AHEAD, name): model for model in (*models, SMALL_GRU, LINEAR)}
        panel(row[0], ahead, f"{cells}: one bin ahead", "bits a spike")
        panel(
            row[1],
            {series(model, INFERRED, name): model for model in (*models, REGRESSION)},
            "Co-smoothing",
            "bits a spike",
        )
        decoded = {series(model, DECODED, name): model for model in (*models, SMOOTHED)}
        panel(
            row[2], decoded | {series(MAP, UNTRAINED, name): "untrained MapTPC"}, "Decoding", f"median error in {unit}"
        )
    for axis, measure, unit in (
        (axes[2, 0], INFERRED, "bits a spike"),
        (axes[2, 1], "leaps", "share of changes of state"),
    ):
        panel(axis, {series(MAP, f"{kind} {measure}"): kind for kind in _SLEEP}, f"REM sleep: {measure}", unit)
    axes[2, 2].remove()


def _claims(rows: list[Row]) -> list[Claim]:
    def values(*name: str) -> list[float]:
        return [row.y for row in rows if row.series == series(*name)] or [float("nan")]

    def mean(*name: str) -> float:
        return average(values(*name))

    def claim(text: str, holds: bool, *shown: tuple[str, ...]) -> Claim:
        return Claim(text, holds, "; ".join(f"{series(*name)}: {mean(*name):.3g}" for name in shown))

    def lowest(text: str, own: tuple[str, ...], *others: tuple[str, ...], by: float = 0, sign: int = 1) -> Claim:
        return claim(text, all(sign * mean(*own) + by < sign * mean(*other) for other in others), own, *others)

    def highest(text: str, own: tuple[str, ...], *others: tuple[str, ...], by: float = 0) -> Claim:
        return lowest(text, own, *others, by=by, sign=-1)

    def margin(by: float, name: str) -> Claim:
        own, other = (MAP, INFERRED, name), (REGRESSION, INFERRED, name)
        return claim(
            f"On {_CELLS[name]}, co-smoothing beats the regression by {by} on each seed",
            min(values(*own)) >= mean(*other) + by,
            own,
            other,
        )

    angle, place = (MAP, DECODED), (MAP, DECODED, RAT)
    asleep = {measure: [(MAP, f"{kind} {measure}") for kind in _SLEEP] for measure in (INFERRED, "leaps")}
    return [
        claim(
            f"MapTPC predicts head-direction cells with {_BITS} bits a spike", mean(MAP, AHEAD) >= _BITS, (MAP, AHEAD)
        ),
        highest("On those cells it beats both GRUs", (MAP, AHEAD), (GRU, AHEAD), (SMALL_GRU, AHEAD)),
        *(margin(by, name) for by in _MARGINS for name in (HEAD, RAT)),
        highest(
            "On head-direction cells, it infers hidden ones better than each rival",
            (MAP, INFERRED),
            *((one, INFERRED) for one in _RIVALS),
        ),
        *(claim(f"It decodes the angle to {most} degrees", mean(*angle) <= most, angle) for most in _DEGREES),
        lowest("It decodes the angle better than both controls", angle, (MAP, UNTRAINED), (SMOOTHED, DECODED)),
        claim(f"It decodes the rat's place better than CEBRA's {_CEBRA} cm", mean(*place) < _CEBRA, place),
        lowest(
            "It decodes the place better than both controls", place, (MAP, UNTRAINED, RAT), (SMOOTHED, DECODED, RAT)
        ),
        highest(
            f"In REM sleep, it infers cells {_IN_SLEEP} bits better than after both shuffles",
            *asleep[INFERRED],
            by=_IN_SLEEP,
        ),
        lowest("In REM sleep, its state leaps across the ring less often than after both", *asleep["leaps"]),
    ]


NEURONS = Experiment("Real neurons", _measure, _plot, _claims, "Dots are seeds and folds, and bars their medians")
