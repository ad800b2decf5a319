"""Forgetting, words and noise: the tasks on sparse frames that ask what a memory does with what it holds."""

from functools import partial
from typing import Any

from tpc_lightning.base.errors import check_count
from tpc_lightning.experiments.paper.experiment import (
    TPC1,
    TPC2,
    Claim,
    Experiment,
    Measured,
    Row,
    Run,
    Settings,
    average,
)

from .sparse_models import ATTRACTORS, HOPFIELD, KEYS, SPARSE
from .sparse_results import NUMBERS, contest, from_last, leads, plot_contest, reaches, under
from .sparse_trials import generated_words, lessons_in_turn, noisy_frames

ALL_STAGES, LAST_STAGE, NEWEST = "earlier sequences over all stages", "earlier sequences at the end", "newest sequence"
VALID, FOUND = "outputs that are words", "words that come out"
PREDICTED, RECONSTRUCTED = "predicted", "reconstructed"


def _measure_forgetting(settings: Settings, run: Run) -> Measured:
    """Measure forgetting after each count of sequences.

    Fewer sequences are the first stages of more, so one trial serves all the counts.
    """
    counts = [check_count("counts", count, 2) for count in settings["counts"]]

    def rows_of(result: dict[str, Any]) -> dict[str, list[tuple[float, float]]]:
        return {
            ALL_STAGES: [(count, average(result["earlier"][: count - 1])) for count in counts],
            LAST_STAGE: [(count, result["earlier"][count - 2]) for count in counts],
            NEWEST: [(count, average(result["latest"][: count - 1])) for count in counts],
        }

    task = {"sequences": max(counts), "length": check_count("length", settings["length"], 2)}
    return contest(settings, run, lessons_in_turn, max(counts), task, rows_of)


def _forgetting_claims(rows: list[Row]) -> list[Claim]:
    earlier = under(rows, ALL_STAGES)
    most = from_last(earlier)
    return [
        reaches("Every model scores 0.9 or more on its newest sequence", under(rows, NEWEST), KEYS, 0.9),
        reaches("PAM scores 0.9 or more on the earlier sequences", earlier, [ATTRACTORS], 0.9),
        leads("With the most sequences, PAM leads either tPC by 0.05 or more", most, ATTRACTORS, [TPC1, TPC2], 0.05),
        reaches("SparseTPC ends with 0.99 or more on the earlier ones", under(rows, LAST_STAGE), [SPARSE], 0.99),
        leads("SparseTPC trails neither PAM nor Hopfield by over 0.01", earlier, SPARSE, [ATTRACTORS, HOPFIELD], -0.01),
    ]


def _measure_words(settings: Settings, run: Run) -> Measured:
    def rows_of(result: dict[str, Any]) -> dict[str, list[tuple[float, float]]]:
        return {VALID: list(enumerate(result["valid"], 1)), FOUND: list(enumerate(result["found"], 1))}

    task = {"words": settings["words"], "rounds": settings["rounds"]}
    return contest(settings, run, generated_words, settings["words"], task, rows_of)


def _word_claims(rows: list[Row]) -> list[Claim]:
    valid, found = (from_last(under(rows, condition)) for condition in (VALID, FOUND))
    return [
        reaches("Of PAM's outputs, 0.9 or more are words", valid, [ATTRACTORS], 0.9),
        reaches("PAM brings back at least the share of words of its authors' code, 0.73", found, [ATTRACTORS], 0.73),
        leads("PAM's share of the words is 0.3 or more above either tPC's", found, ATTRACTORS, [TPC1, TPC2], 0.3),
        reaches("Of SparseTPC's outputs, 0.99 or more are words", valid, [SPARSE], 0.99),
        leads("SparseTPC brings back as many words as PAM", found, SPARSE, [ATTRACTORS]),
        leads("SparseTPC trails Hopfield by no more than 0.02 of the words", found, SPARSE, [HOPFIELD], -0.02),
        leads("SparseTPC stores no more numbers for that than PAM", under(rows, NUMBERS), ATTRACTORS, [SPARSE]),
    ]


def _measure_noise(settings: Settings, run: Run) -> Measured:
    def rows_of(result: dict[str, Any]) -> dict[str, list[tuple[float, float]]]:
        return {name: list(zip(settings["moved"], result[name], strict=True)) for name in (PREDICTED, RECONSTRUCTED)}

    task = {name: settings[name] for name in ("sequences", "moved")}
    task["length"] = check_count("length", settings["length"], 2)
    return contest(settings, run, noisy_frames, settings["sequences"], task, rows_of)


def _noise_claims(rows: list[Row]) -> list[Claim]:
    scores = under(rows, RECONSTRUCTED)
    heavy = [row for row in scores if row.x >= 3]
    return [
        reaches("Our PAM reconstructs with a score of 0.9 or more at any noise", scores, [ATTRACTORS], 0.9),
        leads("From 3 moved bits up, PAM leads a single layer of tPC by 0.05 or more", heavy, ATTRACTORS, [TPC1], 0.05),
        leads("From 3 moved bits up, PAM leads tPC with a hidden layer by as much", heavy, ATTRACTORS, [TPC2], 0.05),
        leads("SparseTPC trails neither PAM nor Hopfield by over 0.02", scores, SPARSE, [ATTRACTORS, HOPFIELD], -0.02),
    ]


def _plot(x_label: str, y_labels: dict[str, str]) -> Any:
    return partial(plot_contest, {name: {"xlabel": x_label, "ylabel": label} for name, label in y_labels.items()})


FORGETTING = Experiment(
    "Sparse sequences that are learned in turn",
    _measure_forgetting,
    _plot("sequences learned", {name: f"score on the {name}" for name in (ALL_STAGES, LAST_STAGE)}),
    _forgetting_claims,
)
WORD_GENERATION = Experiment(
    "Words from their first letter",
    _measure_words,
    _plot("rounds", {name: f"share of the {name}" for name in (FOUND, VALID)}),
    _word_claims,
)
NOISE = Experiment(
    "Sparse frames with moved bits",
    _measure_noise,
    _plot("bits moved, of 5", {RECONSTRUCTED: "score once a frame is seen", PREDICTED: "score before it is seen"}),
    _noise_claims,
)
