"""An estimate of a run's peak memory use, from each file's header before that file is decoded."""

from bisect import bisect_left
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch

from tpc_lightning.base.memory_limit import NoRoom, free_bytes

# Measured: what drawing and W&B take; and how many copies of a batch validation, and a tall least squares, hold.
_FIXED_BYTES, _RECALL_COPIES, _SOLVE_COPIES = 200_000_000, 2.8, 8.0
# The same for a recording with its forecasts and their baselines, and for the activities within one update.
_RECORDING_COPIES, _ACTIVITY_COPIES = 12.0, 8.0
_SVD_BYTES = 48  # for each entry of a square factor


class PeakMemory:
    """Refuses the first file with which a run would not fit in memory. Weights are checked where they are made."""

    def __init__(self, config: dict[str, Any], learns: bool) -> None:
        memory, trainer = config["model"].get("memory") or {"class_path": ""}, config["trainer"]
        kind, hidden = memory["class_path"].rpartition(".")[2], memory.get("init_args", {}).get("hidden")
        self._exact = learns and kind == "TPC" and config["model"].get("rule") == "exact"
        self._keeps_frames = learns and kind in ("TPC", "Hopfield") and not hidden
        model, widths = config["model"], hidden if isinstance(hidden, list) else [hidden]
        keeps_activities = learns and model.get("updates") == "sequence" and model.get("credit") != "traces"
        self._units = sum(width for width in widths if isinstance(width, int)) * keeps_activities
        self._is_recording = config["data"].get("class_path", "").endswith("SeriesDataModule")
        self._bytes = 8 if str(trainer["precision"]).startswith("64") else 4
        data = config["data"].get("init_args", {})
        self._batch_size = data.get("batch_size")
        self._has_bins, self._thinning = bool(data.get("bin_width")), "rebin" if data.get("counts") else "stride"
        self._on_gpu = trainer["accelerator"] != "cpu" and torch.cuda.is_available()
        self._frames: dict[Path, int] = {}
        self._free: int | None = None

    def __call__(self, path: Path, frames: int, values: int) -> None:
        if self._frames.get(path) != frames:
            self._check(self._frames | {path: frames}, values)
            self._frames[path] = frames

    def _check(self, frames: Mapping[Path, int], values: int) -> None:
        lengths = frames.values()
        if self._free is None:  # once, since what has been read counts towards the peak
            self._free = free_bytes()
        if (needed := self.size(lengths, values)) <= 2 * _FIXED_BYTES:
            return
        free = torch.cuda.get_device_properties(0).total_memory if self._on_gpu else self._free
        if needed <= free:
            return
        stride = bisect_left(
            range(max(lengths)), True, 2, key=lambda step: self.size([n // step for n in lengths], values) <= free
        )
        way = "raise data.bin_width" if self._has_bins else "lower data.resolution"
        files = f"{next(iter(frames))} has" if len(lengths) == 1 else f"The first {len(lengths)} files have"
        raise NoRoom(
            f"{files} {sum(lengths):,} frames of {values:,} values, for which this run"
            f"{', with the rule exact,' if self._exact else ''} would need {needed / 1e9:,.1f} GB, but "
            f"{max(free, 0) / 1e9:,.1f} GB are free; raise data.{self._thinning} {stride}-fold, "
            f"set data.length to {max(2, max(lengths) // stride)}, or {way}."
        )

    def size(self, lengths: Collection[int], values: int) -> int:
        """Estimate the peak in bytes, for sequences of these lengths."""
        frames, count = sum(lengths), min(len(lengths), self._batch_size or len(lengths))
        rows = count * max(lengths)  # a batch is padded
        data, batch = 4 * frames * values * min(len(lengths), 2), self._bytes * rows * values
        # A single layer's weights and their basis, and the record of `exact`, grow with the frames until they are full.
        kept = (2 * self._bytes + 8 * self._exact) * min(frames, values) * values * self._keeps_frames
        recall = kept + (_RECALL_COPIES + (self._bytes > 4)) * batch
        solve = 4 * _SOLVE_COPIES * rows * values + _SVD_BYTES * min(rows, values) ** 2 if self._exact else 0
        forecast, activities = (
            _RECORDING_COPIES * batch * self._is_recording,
            _ACTIVITY_COPIES * self._bytes * rows * self._units,
        )
        return int(_FIXED_BYTES + data + max(recall, solve, forecast, activities))
