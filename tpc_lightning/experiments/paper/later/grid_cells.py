"""Grid cells from path integration: what they depend on, and how tPC's error compares with BPTT's."""

import math
from typing import Any

from matplotlib.figure import Figure

from tpc_lightning.experiments.paper.drawing import MODEL_COLOURS, curves
from tpc_lightning.experiments.paper.experiment import (
    Claim,
    Experiment,
    Measured,
    Row,
    Run,
    Settings,
    average,
    means,
    seeds,
    spell,
)
from tpc_lightning.plots.grid_plots import draw_row

from .fits import CREDITS, fit

TPC, _, BPTT = CREDITS
TRUNCATED, STILL = "one-step BPTT", "standing still"
GAUSSIAN, TANH = "Gaussian place cells", "tanh"
_METRICS = {"error": "position_error", "score": "grid_score", "fields": "grid_fields"}
#: Hexagons need this score and this many fields, and there are none below the second score.
HEXAGONS, FIELDS, NO_HEXAGONS = 0.8, 3, 0.5
#: Errors within this factor of each other are alike.
ALIKE = 1.25
_MANY_STEPS = 5


def _conditions(settings: Settings) -> dict[tuple[str, int], dict[str, Any]]:
    """Return each condition's changes to the config, by its name and its number of inference steps."""
    usual, hidden = settings["inference_steps"], settings["hidden"]
    cell = {"class_path": "torch.nn.RNNCell", "init_args": {"input_size": 2, "hidden_size": hidden, "bias": False}}
    others: dict[tuple[str, int], dict[str, Any]] = {
        (BPTT, usual): {"model.credit": "bptt", "model.lr": _rates(settings["bptt_lr"])},
        (GAUSSIAN, usual): {"data.place_cells": "gaussian"},
        (TANH, usual): {"model.memory.recurrence": cell},
    }
    # The steps also infer the first state, so one-step BPTT gets as many for that as the tPC that it is set against.
    truncated = {"model.credit": "bptt", "model.updates": 1, "model.lr": _rates(settings["one_step_bptt_lr"])}
    by_steps: dict[str, Any] = {TRUNCATED: truncated, TPC: {}}
    compared = sorted({usual, *settings["steps_compared"]})
    return others | {(name, steps): changes for steps in compared for name, changes in by_steps.items()}


def _rates(rates: dict[str, float]) -> dict[str, float]:
    first = dict.fromkeys(("recurrent.0.first", "readout.0.first"), rates["first_state"])
    return {"recurrent": rates["recurrent"], "readout": rates["readout"], **first}


def _measure(settings: Settings, run: Run) -> Measured:
    common = {
        "model.memory.hidden": [settings["hidden"]], "model.memory.inference_rate": settings["inference_rate"],
        "model.lr": _rates(settings["lr"]), "model.weight_decay": settings["weight_decay"],
        "data.batch_size": settings["batch_size"],
        "data.batches": settings["batches"], "data.mapped_walks": settings["mapped_walks"],
        "trainer.max_epochs": settings["epochs"], "trainer.check_val_every_n_epoch": settings["epochs"],
    }  # fmt: skip
    results = run(
        {
            (name, steps, seed): fit("grid_cells", common | changes | {"model.memory.inference_steps": steps}, seed)
            for (name, steps), changes in _conditions(settings).items()
            for seed in seeds(settings)
        }
    )
    usual = {(name, seed): result for (name, x, seed), result in results.items() if x == settings["inference_steps"]}
    rows = [
        Row(f"{name}, {measure}", steps, result[f"test/{metric}"], seed)
        for (name, steps, seed), result in results.items()
        for measure, metric in _METRICS.items()
    ] + [Row(f"{STILL}, error", 0, usual[TPC, seed]["test/position_error_still"], seed) for seed in seeds(settings)]
    return Measured(rows, {name: {"maps": usual[name, 0]["maps"]} for name in (TPC, BPTT, GAUSSIAN, TANH)})


def _mean(rows: list[Row], name: str, measure: str) -> float:
    return average(means(rows, f"{name}, {measure}").values())


def _plot(measured: Measured, figure: Figure) -> None:
    rows, lower = measured.rows, figure
    figure.set_size_inches(11, 11 if measured.pictures else 4.6)
    if measured.pictures:
        upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=(6.4, 3.8))[:, 0]
        for (name, kept), part in zip(measured.pictures.items(), upper.subfigures(2, 2).flat, strict=True):
            part.suptitle(f"{name}: the best units")
            draw_row(part, maps := kept["maps"].numpy(), [""] * len(maps), max(len(maps), 1))
    errors, scores = lower.subplots(1, 2)
    for name, style in {BPTT: "--", STILL: ":"}.items():
        errors.axhline(_mean(rows, name, "error"), ls=style, color=MODEL_COLOURS.get(name, "0.5"), label=name)
    by_steps = [f"{name}, error" for name in (TPC, TRUNCATED)]
    curves(errors, rows, by_steps, xlabel="steps of inference", ylabel="position error, in metres")
    errors.set_ylim(bottom=0)
    for place, name in enumerate(names := (TPC, BPTT, TRUNCATED, GAUSSIAN, TANH)):
        own = [row.y for row in rows if row.series == f"{name}, score"]
        scores.plot(own, [place] * len(own), "o", color=MODEL_COLOURS.get(name, "0.3"))
    scores.set_yticks(range(len(names)), [f"{name}\nfields: {_mean(rows, name, 'fields'):.2g}" for name in names])
    scores.set(xlabel="grid score of the tenth-best unit, in each run", ylim=(len(names) - 0.5, -0.5))
    scores.spines[["top", "right"]].set_visible(False)


def _claims(rows: list[Row]) -> list[Claim]:
    errors, scores, fields = (means(rows, f"{TPC}, {measure}") for measure in _METRICS)
    bptt, truncated = _mean(rows, BPTT, "error"), means(rows, f"{TRUNCATED}, error")
    usual = max(means(rows, f"{GAUSSIAN}, score"))
    many = [error < truncated[steps] for steps, error in errors.items() if steps >= _MANY_STEPS]
    compared = f"tPC by its steps: {spell(errors)}; {TRUNCATED}: {spell(truncated)}; {BPTT}: {bptt:.3g}"

    def no_hexagons(name: str) -> Claim:
        score = _mean(rows, name, "score")
        measured = f"Score: {score:.2f}; fields: {_mean(rows, name, 'fields'):.2g}"
        return Claim(f"With {name} there are none: the score is below {NO_HEXAGONS}", score < NO_HEXAGONS, measured)

    return [
        Claim(
            f"Hexagons appear: the grid score is above {HEXAGONS}, and the best units have {FIELDS} fields or more",
            scores[usual] > HEXAGONS and fields[usual] >= FIELDS,
            f"Scores by the steps of inference: {spell(scores)}; fields: {spell(fields)}",
        ),
        no_hexagons(GAUSSIAN),
        no_hexagons(TANH),
        Claim(f"tPC's error is at most {ALIKE} times BPTT's", errors[usual] <= ALIKE * bptt, compared),
        Claim(
            f"One step of inference equals one-step BPTT, within a factor of {ALIKE}",
            1 / ALIKE <= errors.get(1, math.inf) / truncated.get(1, 1) <= ALIKE,
            compared,
        ),
        Claim(f"{_MANY_STEPS} steps or more beat one-step BPTT", bool(many) and all(many), compared),
    ]


GRID_CELLS = Experiment(
    "Grid cells from path integration",
    _measure,
    _plot,
    _claims,
    "Lines are means, and each dot is a run. Under BPTT, inference only finds the first state",
)
