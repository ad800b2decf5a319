"""The copy and delayed-response tasks: up to which delay does each credit learn them?"""

import math
from collections.abc import Callable
from functools import partial
from itertools import takewhile

from matplotlib.figure import Figure

from tpc_lightning.experiments.paper.drawing import curves
from tpc_lightning.experiments.paper.experiment import (
    Claim,
    Experiment,
    Measured,
    Row,
    Run,
    Settings,
    means,
    seeds,
    spell,
)

from .fits import CREDITS, fit

STEP, TRACES, BPTT = CREDITS
#: The share of right bits from which a task counts as solved, and the most by which two credits that are alike differ.
SOLVED, ALIKE = 0.99, 0.02
_PAUSE_IN_PAPER, _DELAY_IN_PAPER = 7, 10


def _measure(config: str, data_for: Callable[[int], dict[str, int]], settings: Settings, run: Run) -> Measured:
    sizes = {"trainer.max_epochs": settings["epochs"], "data.batches": settings["batches"]}
    sizes |= {"data.validation_sequences": 0, "trainer.check_val_every_n_epoch": settings["epochs"]}
    results = run(
        {
            (model, delay, seed): fit(config, sizes | data_for(delay) | {"model.credit": credit}, seed)
            for delay in sorted(settings["delays"])
            for model, credit in CREDITS.items()
            for seed in seeds(settings)
        }
    )
    return Measured([Row(model, x, result["test/bit_accuracy"], seed) for (model, x, seed), result in results.items()])


def _pause(delay: int) -> dict[str, int]:
    return {"data.pause": delay}


def _range_up_to(delay: int) -> dict[str, int]:
    """Return the data settings for a range of delays that ends at `delay`.

    The paper's two ranges are 1 to 5 and 5 to 10. Longer ones start at half the delay too.
    """
    return {"data.shortest": delay // 2 if delay > 5 else min(delay, 1), "data.longest": delay}


def _plot(label: str, measured: Measured, figure: Figure) -> None:
    axis = figure.subplots()
    axis.axhline(0.5, color="0.6", lw=0.8, ls=":", label="chance")
    curves(axis, measured.rows, xlabel=label, ylabel="share of the test's bits that are right", xscale="log")


def longest_solved(rows: list[Row], model: str) -> float:
    """Return the last delay before the first that a model fails at, or minus infinity if it fails at once."""
    accuracy = means(rows, model)
    return max(takewhile(lambda delay: accuracy[delay] >= SOLVED, accuracy), default=-math.inf)


def _claims(task: str, in_paper: int, rows: list[Row]) -> list[Claim]:
    step, traces, bptt = (means(rows, model) for model in CREDITS)
    reach = {model: longest_solved(rows, model) for model in CREDITS}
    reaches = ", ".join(f"{model} {f'up to {x:g}' if x >= 0 else 'at no delay'}" for model, x in reach.items())
    return [
        Claim(f"Traces solve {task}, with {SOLVED:.0%} of the bits", traces.get(in_paper, 0) >= SOLVED, spell(traces)),
        Claim(f"Traces are needed: one step does not solve {task}", step.get(in_paper, 1) < SOLVED, spell(step)),
        Claim("Traces solve a longer delay than one step", reach[TRACES] > reach[STEP], f"Solved by {reaches}"),
        Claim(
            f"At every delay, traces are at most {ALIKE} behind BPTT",
            bool(bptt) and all(traces[delay] >= accuracy - ALIKE for delay, accuracy in bptt.items()),
            f"{TRACES}: {spell(traces)}; {BPTT}: {spell(bptt)}",
        ),
    ]


COPY = Experiment(
    "Copying words after a pause",
    partial(_measure, "copy", _pause),
    partial(_plot, "empty steps before the marker"),
    partial(_claims, f"the paper's pause of {_PAUSE_IN_PAPER}", _PAUSE_IN_PAPER),
)
DELAYED_RESPONSE = Experiment(
    "Reporting a cue after a delay",
    partial(_measure, "delayed_response", _range_up_to),
    partial(_plot, "longest delay, in steps"),
    partial(_claims, f"the paper's delays of 5 to {_DELAY_IN_PAPER}", _DELAY_IN_PAPER),
)
