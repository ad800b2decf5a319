"""Printing what a run has measured, and where its files are."""

import math
from collections.abc import Mapping

from tpc_lightning.callbacks import video_report
from tpc_lightning.callbacks.checkpointing import BEST_CHECKPOINT
from tpc_lightning.callbacks.forecast import COUNT_MODELS, METHODS, PARTS
from tpc_lightning.callbacks.text_report import SAMPLES
from tpc_lightning.reading.symbols import printable, share_in_words
from tpc_lightning.runs.run import Outcome
from tpc_lightning.training.metric_names import is_built_in, scores_a_recording

from .next_command import next_command

_LINES, _LETTERS = 20, 90
_SETS = {"val": "stored sequences", "heldout": "validation set", "test": "test set"}
# Each kind of recall is followed by the baselines that see as much of the truth.
_GUESSES = {
    "offline": "offline recall", "hold": "holding the cue", "mean": "the learned mean",
    "online": "online recall", "copy": "copying the last frame",
}  # fmt: skip


def print_outcome(outcome: Outcome) -> None:
    """Print the metric that the run's job is about first, then the files, and last the command to run next."""
    metrics = {name: math.nan if value is None else value for name, value in outcome.metrics.items()}
    if outcome.profile:
        print(outcome.profile.read_text(errors="replace").rstrip())
        _line("profile", outcome.profile)
    _print_forecasts(metrics)
    # These jobs have scores of their own, beside which the error of recall says nothing.
    has_own_scores = [one(metrics) for one in (_print_bits, _print_frame_errors, _print_path_integration, _print_maps)]
    if not any(has_own_scores):
        _print_recalls(metrics)
    for name, value in metrics.items():
        if not (is_built_in(name) or name.startswith("best/")):
            _line(printable(name) + " ", f"{value:.3g}")
    if outcome.sheet and (text := outcome.sheet.with_suffix(".txt")).is_file():
        lines = [
            printable(line[:_LETTERS]) + "..." * (len(line) > _LETTERS)
            for line in text.read_text("utf-8").split("\n")[:-1]
        ]
        _line("recalled text", f"\n{'':<24}".join(lines[:_LINES] + ["..."] * (len(lines) > _LINES)))
    _print_best(metrics)
    _line("run", outcome.folder)
    if (best := outcome.folder / BEST_CHECKPOINT).is_file():
        _line("best checkpoint", best)
    if (samples := outcome.folder / SAMPLES).is_file():
        _line("sample of text", samples)
    if outcome.sheet and not any(has_own_scores):
        _line("picture", outcome.sheet)
    for name, _ in PARTS.values():
        if (forecast := outcome.folder / f"{name}.png").is_file():
            _line("forecast picture", forecast)
    for video in sorted(outcome.folder.glob(f"{video_report.FOLDER}/*.gif")):
        _line("predicted clips", video)
    for maps in sorted(outcome.folder.glob("grid_cells/*.png")):
        _line("rate maps", maps)
    for picture in sorted(outcome.folder.glob("map/*.png")):
        _line(f"{picture.stem.replace('_', ' ')} picture", picture)
    if command := next_command(outcome):
        _line("next", command)


def _line(label: str, text: object) -> None:
    print(f"{label:<24}{text}".rstrip())


def _sets_with(metrics: Mapping[str, float], name: str) -> list[str]:
    """List the sets that have a metric, with the test set first."""
    return [split for split in reversed(_SETS) if f"{split}/{name}" in metrics]


def _print_recalls(metrics: Mapping[str, float]) -> None:
    found = (name.partition("/mse_online") for name in metrics if "/mse_online" in name and is_built_in(name))
    sets = [(split, loader) for split, _, loader in found]
    if _sets_with(metrics, "nll") or _sets_with(metrics, "bit_accuracy"):  # the job is to predict what is new
        sets.sort(key=lambda one: -list(_SETS).index(one[0]))
    follows_forecasts = any(scores_a_recording(name) for name in metrics)
    for split, loader in sets:
        if follows_forecasts or len({split for split, _ in sets}) > 1:
            epoch = metrics.get("best/epoch", metrics["epoch"]) if split == "test" else metrics["epoch"]
            print(f"{'validation loaders' if loader and split == 'val' else _SETS[split]}, after epoch {epoch:g}:")
        where = f" on loader {loader.rpartition('_')[2]}" if loader else ""
        if (bits := metrics.get(f"{split}/bit_accuracy{loader}")) is not None:
            wrong = metrics.get(f"{split}/bit_error_mean{loader}")
            beside = "" if wrong is None else f", and {share_in_words(1 - wrong)} by the learned mean"
            _line("bits right, offline", f"{share_in_words(bits)}{beside}{where}")
        if (nll := metrics.get(f"{split}/nll{loader}")) is not None:
            of_mean = metrics.get(f"{split}/nll_mean{loader}")
            beside = "" if of_mean is None else f", and {of_mean:.3g} by the learned mean"
            _line("negative log-likelihood", f"{nll:.3g} nats a frame{beside}{where}")
        scored = [guess for guess in _GUESSES if f"{split}/mse_{guess}{loader}" in metrics]
        for guess in scored if "offline" in scored else sorted(scored, key=lambda one: one == "mean"):
            accuracy = metrics.get(f"{split}/accuracy_{guess}{loader}")
            right = "" if accuracy is None else f", {share_in_words(accuracy)} of the frames right"
            _line(_GUESSES[guess], f"MSE {metrics[f'{split}/mse_{guess}{loader}']:.2e}{right}{where}")


def _print_bits(metrics: Mapping[str, float]) -> bool:
    for split in (sets := _sets_with(metrics, "bits_ngram")):
        bits, ngram = metrics[f"{split}/bits"], metrics[f"{split}/bits_ngram"]
        when = ", at the fit's end" * (split != "test" and "best/epoch" in metrics)
        _line(_SETS[split], f"{bits:.3f} bits a character{when}, and {ngram:.3f} by an n-gram model")
    return bool(sets)


def _print_frame_errors(metrics: Mapping[str, float]) -> bool:
    for split in (sets := _sets_with(metrics, "frame_error")):
        print(f"{_SETS[split]}, a frame's summed squared error after the cue:")
        for ending, label in video_report.GUESSES.items():
            _line(label, f"{metrics[f'{split}/frame_error{ending}']:.4g}")
    return bool(sets)


def _print_forecasts(metrics: Mapping[str, float]) -> None:
    for prefix, (_, part) in PARTS.items():
        if f"{prefix}/bits_per_spike" in metrics:
            print(f"{part} bits per spike")
            for name, label in COUNT_MODELS.items():
                _line(label, f"{metrics[f'{prefix}/bits_per_spike{name}']:.3g}")
        for name, measure in {"co_bits_per_spike": "bits per spike", "co_nmse": "NMSE"}.items():
            if f"{prefix}/{name}" in metrics:
                print(f"{part} {measure} of the hidden channels")
                _line("inferred", f"{metrics[f'{prefix}/{name}']:.3g}")
                _line("regression on the rest", f"{metrics[f'{prefix}/{name}_linear']:.3g}")
        if horizons := [key.rpartition("_")[2] for key in metrics if key.startswith(f"{prefix}/nmse_copy_")]:
            _line(f"{part} NMSE, steps", "".join(f"{horizon:<10}" for horizon in horizons))
            for name, label in METHODS.items():
                _line(label, "".join(f"{metrics[f'{prefix}/nmse_{name}{horizon}']:<10.3g}" for horizon in horizons))


def _print_path_integration(metrics: Mapping[str, float]) -> bool:
    for split in (sets := _sets_with(metrics, "position_error")):
        error, still = (metrics[f"{split}/position_error{ending}"] for ending in ("", "_still"))
        score, fields = metrics[f"{split}/grid_score"], metrics[f"{split}/grid_fields"]
        print(f"new walks of the {_SETS[split]}, on motion alone:")
        _line("position error", f"{error:.3f} m, and {still:.3f} m by standing still")
        found = f"{score:.2f} for the tenth-best unit; the ten best have a median of {fields:g} fields"
        _line("grid score", "none, as fewer than ten hidden units are active" if math.isnan(score) else found)
    return bool(sets)


def _print_maps(metrics: Mapping[str, float]) -> bool:
    for split in (sets := _sets_with(metrics, "bits_counting")):
        bits, counting = metrics.get(f"{split}/bits", math.nan), metrics[f"{split}/bits_counting"]
        _line(_SETS[split], f"{bits:.3f} bits a step, and {counting:.3f} by counting pairs of a view and a move")
        if (places := metrics.get(f"{split}/places")) is not None:
            _line("places in the map", f"{places:g}")
        if (accuracy := metrics.get(f"{split}/place_accuracy")) is not None:
            _line("the place is right", f"{share_in_words(accuracy)} of the time")
            _line("shortest routes", share_in_words(metrics[f"{split}/shortest_routes"]))
    return bool(sets)


def _print_best(metrics: Mapping[str, float]) -> None:
    for name, score in metrics.items():
        if name.startswith("best/") and name != "best/epoch" and "best/epoch" in metrics:
            _line("best epoch", f"{metrics['best/epoch']:g}, with {printable(name.removeprefix('best/'))} {score:.4g}")
