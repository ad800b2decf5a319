"""The names of the metrics that the package logs, and what each kind may be used for."""

import difflib
import re

from tpc_lightning.base.errors import InputError

#: The guesses that recall is measured against: copying the last true frame, holding the cue's, and the learned mean.
BASELINES = ("copy", "hold", "mean")
#: Each kind of recall, with the baselines that see as much of the truth as it does.
BESIDE = {"online": ("copy",), "offline": ("hold", "mean")}
#: What checkpoints, stopping, schedulers and sweeps go by, unless they are given another metric.
USUAL_METRIC = "val/mse_offline"
PROGRESS = ("epoch", "passes", "seconds")
_RECALL = [
    f"{split}/{measure}_{guess}"
    for split in ("val", "heldout", "test")
    for measure in ("mse", "psnr", "ssim", "bit_error", "accuracy")
    for guess in (*BESIDE, *BASELINES)
] + [
    f"{split}/{measure}"
    for measure in ("nll", "nll_mean", "bits", "bit_accuracy")
    for split in ("val", "heldout", "test")
]
_OF_RECORDING = (
    r"(heldout|forecast)/"
    r"(nmse_(copy_|linear_)?\d+|bits_per_spike(_mean|_linear|_gru)?|co_(nmse|bits_per_spike)(_linear)?)"
)
_OF_WALKS = r"(heldout|test)/(position_error(_still)?|grid_score|grid_fields)"
_OF_TEXT = r"(heldout|test)/bits_ngram"
_OF_CLIPS = r"(heldout|test)/frame_error(_hold|_mean|_black)?"
_OF_ROOMS = r"(heldout|test)/(bits_counting|places|place_accuracy|shortest_routes)"
_OURS = re.compile(
    rf"({'|'.join(_RECALL)})(/dataloader_idx_\d+)?|{_OF_RECORDING}|{_OF_WALKS}|{_OF_TEXT}|{_OF_CLIPS}"
    rf"|{_OF_ROOMS}|train/energy(_layer\d+)?|{'|'.join(PROGRESS)}"
)


def is_built_in(name: str) -> bool:
    return _OURS.fullmatch(name) is not None


def needs_offline_recall(name: str) -> bool:
    """Tell whether a metric is scored only together with an offline recall."""
    return re.search(r"_offline|_hold\b|/bit_accuracy|/frame_error", name) is not None


def scores_a_recording(name: str) -> bool:
    """Tell whether a metric is of a recording's held-out part, and not of held-out sequences."""
    return re.fullmatch(_OF_RECORDING, name) is not None


def scores_walks(name: str) -> bool:
    """Tell whether a metric is of path integration."""
    return re.fullmatch(_OF_WALKS, name) is not None


def is_test_metric(name: str) -> bool:
    return name.startswith(("test/", "forecast/"))


def by_set(name: str, held_out: list[bool]) -> str:
    """Drop Lightning's suffix from a logged name, where it only tells the stored sequences from a validation set."""
    base, _, loader = name.partition("/dataloader_idx_")
    if held_out != [False, True] or is_test_metric(name):
        return name
    return f"heldout/{base.removeprefix('val/')}" if loader == "1" else base


def higher_is_better(name: str) -> bool:
    is_grid = scores_walks(name) and "grid" in name
    return is_grid or re.search(r"psnr|ssim|bits_per_spike|shortest_routes|(\b|_)acc(uracy)?(\b|_)", name) is not None


def check_monitored(name: str) -> str:
    """Refuse to choose weights or rates by the test set."""
    if is_test_metric(name):
        raise InputError(
            f"{name} is a test metric, and choosing by it would spoil the test; monitor heldout/mse_online with "
            "--data.validation_sequences N, or for a series heldout/nmse_1 with --data.validation 0.1."
        )
    return name


def check_logged(name: str) -> None:
    """Refuse a name that a fit with no code of the user's cannot log."""
    if not is_built_in(name.removeprefix("best/")):
        [nearest] = difflib.get_close_matches(name, [*_RECALL, "heldout/nmse_1", "train/energy", *PROGRESS], 1, 0)
        raise InputError(f"A fit logs no metric {name}; did you mean {nearest}?")
