"""The claims on grid cells, delays, chorales and depth hold on rows that are as the papers say, and each can fail."""

import pytest

from tpc_lightning.experiments.paper.catalogue import LATER
from tpc_lightning.experiments.paper.experiment import Row
from tpc_lightning.experiments.paper.later.delays import longest_solved


def delays(paper):
    right = {"tPC step": [1, 0.9, 0.5], "tPC traces": [1, 1, 0.7], "BPTT": [1, 1, 0.71]}
    held = {(model, x): y for model, ys in right.items() for x, y in zip([1, paper, 99], ys, strict=True)}
    return held, [("tPC traces", paper, 0.98), ("tPC step", paper, 1), ("tPC step", paper, 0.995), ("BPTT", 99, 0.73)]


NLL = {"tPC traces": 8.0, "BPTT": 7.99, "tPC step": 8.1, "GRU": 8.4, "reservoir": 8.8}
NLL |= {"published GRU": 8.43, "published TCN": 8.1}
RIVALS = ["BPTT", "tPC step", "GRU", "reservoir", "published GRU", "published TCN"]
GRIDS = {
    **{("tPC step, error", steps): error for steps, error in {1: 0.1, 2: 0.06, 5: 0.05}.items()},
    **{(f"{name}, score", 2): y for name, y in {"tPC step": 1, "Gaussian place cells": 0.3, "tanh": 0.2}.items()},
    ("tPC step, fields", 2): 4, ("BPTT, error", 2): 0.05,
    **{("one-step BPTT, error", steps): 0.09 for steps in (1, 2, 5)},
}  # fmt: skip
DEPTH = {
    (f"{model}, {measure}", x): y
    for (model, measure), ys in {
        ("tPC traces", "bits by depth"): (2.2, 2), ("BPTT", "bits by depth"): (2.2, 2),
        ("tPC step", "bits by depth"): (2.4, 2.3), ("n-gram", "bits by depth"): (2.1, 2.1),
        ("tPC traces", "alignment by depth"): (0.95, 0.9), ("tPC step", "alignment by depth"): (0.8, 0.7),
        ("tPC traces", "alignment in batches"): (0.9, 0.7), ("tPC traces", "bits in batches"): (2, 1.9),
        ("tPC traces", "bits with a batch of 1"): (3, 2.9), ("tPC traces", "bits after a change"): (3, 2.9),
    }.items()
    for x, y in zip((1, 4), ys, strict=True)
}  # fmt: skip
MAPS = {
    (f"{model}, {measure} in the room {room}", 0): cells if measure == "places" else y
    for room, cells in {"aliased": 48, "empty": 48, "two": 87}.items()
    for (model, measure), y in {
        ("MapTPC", "bits"): 0.01, ("MapTPC", "places"): 0, ("MapTPC", "routes"): 1, ("MapTPC step", "routes"): 0.1,
        ("tPC 2-layer", "bits"): 1, ("GRU", "bits"): 0.1,
    }.items()
} | {
    (region, x): y
    for region, ys in {
        "off the diagonal": (0.4, 0), "before the far reward": (0.6, 0), "before the near reward": (0.9, 0),
        "the whole matrix": (0.5, 0),
    }.items()
    for x, y in enumerate(ys, 1)
}  # fmt: skip
NEURONS = {
    (f"{model}, {measure} in the {recording}", 0): y
    for recording in ("head", "rat")
    for (model, measure), y in {
        ("MapTPC", "ahead"): 1.3, ("GRU", "ahead"): 1.2, ("small GRU", "ahead"): 1.2, ("MapTPC", "inferred"): 2,
        **{(model, "inferred"): 1.5 for model in ("regression", "tPC traces", "DeepTPC", "GRU")},
        ("MapTPC", "decoded"): 10, ("MapTPC", "decoded untrained"): 11, ("smoothed spikes", "decoded"): 11,
        **{("MapTPC", f"{kind} inferred"): y for kind, y in {"asleep": 1, "swapped": 0, "shifted": 0}.items()},
        **{("MapTPC", f"{kind} leaps"): y for kind, y in {"asleep": 0, "swapped": 0.2, "shifted": 0.2}.items()},
    }.items()
}  # fmt: skip
# For each claim in its order, a value that must break it.
CASES = {
    "copy": delays(7),
    "delayed_response": delays(10),
    "chorales": ({(name, 1): y for name, y in NLL.items()}, [(name, 1, 7.9) for name in RIVALS]),
    "depth": (
        DEPTH,
        [
            ("tPC traces, bits by depth", 4, 2.16), ("BPTT, bits by depth", 4, 1.96),
            ("tPC step, bits by depth", 1, 2.22),
            ("tPC step, alignment by depth", 4, 0.91), ("tPC traces, alignment by depth", 4, 0.79),
            ("tPC traces, alignment in batches", 4, 0.89), ("tPC traces, bits in batches", 4, 1.99),
            ("tPC traces, bits with a batch of 1", 4, 2.99), ("tPC traces, bits after a change", 4, 2.99),
            ("n-gram, bits by depth", 4, 1.99),
        ],
    ),
    "maps": (
        MAPS,
        [
            ("MapTPC, bits in the room two", 0, 0.03), ("MapTPC, places in the room empty", 0, 49),
            ("MapTPC, routes in the room empty", 0, 0.94), ("MapTPC, routes in the room two", 0, 0.94),
            ("MapTPC step, routes in the room two", 0, 0.5), ("tPC 2-layer, bits in the room two", 0, 0.02),
            ("GRU, bits in the room empty", 0, 0.02), ("before the near reward", 2, 0.4), ("off the diagonal", 1, 0.7),
            ("before the near reward", 1, 0.5), ("the whole matrix", 2, 0.2),
        ],
    ),
    "neurons": (
        NEURONS,
        [
            ("MapTPC, ahead in the head", 0, 1.24), ("small GRU, ahead in the head", 0, 1.31),
            *((f"regression, inferred in the {name}", 0, y) for y in (1.91, 1.71) for name in ("head", "rat")),
            ("DeepTPC, inferred in the head", 0, 2.1), ("MapTPC, decoded in the head", 0, 16.1),
            ("MapTPC, decoded in the head", 0, 12.1), ("smoothed spikes, decoded in the head", 0, 9),
            ("MapTPC, decoded in the rat", 0, 12.9), ("MapTPC, decoded untrained in the rat", 0, 9),
            ("MapTPC, shifted inferred in the head", 0, 0.8), ("MapTPC, asleep leaps in the head", 0, 0.3),
        ],
    ),
    "grid_cells": (
        GRIDS,
        [
            ("tPC step, fields", 2, 1), ("Gaussian place cells, score", 2, 0.6), ("tanh, score", 2, 0.6),
            ("BPTT, error", 2, 0.04), ("tPC step, error", 1, 0.07), ("tPC step, error", 5, 0.1),
        ],
    ),
}  # fmt: skip


def verdicts(name, values):
    return [claim.holds for claim in LATER[name].claims([Row(*key, y, 0) for key, y in values.items()])]


@pytest.mark.parametrize("name", CASES)
def test_each_claim_holds_and_can_fail(name):
    values, breaks = CASES[name]
    assert verdicts(name, values) == [True] * len(breaks)
    assert not any(verdicts(name, values | {(series, x): y})[at] for at, (series, x, y) in enumerate(breaks))


def test_a_delay_that_is_solved_after_a_failure_does_not_count():
    assert longest_solved([Row("BPTT", x, y, 0) for x, y in {1: 1, 5: 0.995, 9: 0.6, 20: 1}.items()], "BPTT") == 5
