"""The user's own videos, frames, arrays and tables."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from tpc_lightning.base.console import logged_progress
from tpc_lightning.base.errors import InputError, check_count, warn
from tpc_lightning.core.cues import SNAPS
from tpc_lightning.core.history import History, Item
from tpc_lightning.core.linalg import blocks
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.reading import MAX_BYTES, Clip, find_sequences, read_clips
from tpc_lightning.reading.options import ReadingOptions

from .base import SequenceDataModule
from .batches import Loaded
from .items import file_source
from .splits import Split, split_of
from .transforms import stack_if_equal
from .units import check_size_of_values, column_statistics, float32_would_spoil


class FilesDataModule(SequenceDataModule):
    """Sequences from your own files: one for each file, or folder of frames. Their lengths may differ.

    The last `test_sequences` are held out for `test`, and the `validation_sequences` before them for validation.
    """

    def __init__(
        self,
        path: str | list[str] | None = None,
        *,
        length: int | None = None,
        resolution: int | list[int] | Literal["auto"] | None = None,
        start: int | None = None,
        stride: int = 1,
        channels: int | None = None,
        columns: list[str | int] | str | None = None,
        key: str | int | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        max_bytes: int = MAX_BYTES,
        test_path: str | list[str] | None = None,
        sequences: int | None = None,
        time_axis: int | None = None,
        sequence_axis: int | Literal[False, "auto"] = "auto",
        time_column: int | Literal[False] | str | None = None,
        gaps: bool | Literal["auto"] = False,
        controls: list[str | int] | str | None = None,
        standardize: bool | Literal["auto"] = "auto",
        scale: bool | Literal["auto", "pictures"] = "pictures",
        bin_width: float | None = None,
        rebin: int = 1,
        counts: bool = False,
        rate: float | None = None,
        as_stored: bool = False,
        **options: Any,
    ) -> None:
        """
        Args:
            path: A file, a folder of frames, a folder of clips, or a list of these.
            length: Frames to take from each. By default all.
            resolution: A side, [height, width], auto for at most 128, or null for the file's own.
            start: The first frame to take. For spike times, it counts bins from time 0.
            stride: Take every this many frames.
            channels: 1 for grey, or 3 for colour. By default the file's own.
            columns: A table's columns, by name or position. By default all but time and labels.
            key: The array, dataset, sheet or TIFF stack to take from a file that holds several.
            separator: The character between a table's cells. By default it is detected.
            decimal: A table's decimal mark. By default it is detected.
            header: Whether a table has a row of names. By default it is detected.
            max_bytes: The most that one decoded sequence may take.
            test_path: Unseen files, for `test`. By default the last test_sequences of path.
            sequences: Store only the first this many sequences.
            time_axis: Which axis of an array, or of a table, is time. By default the first.
            sequence_axis: The axis of an array that counts sequences, or false. auto goes by the shape.
            time_column: A table's column of times, or false to take the rows as they stand.
            gaps: Take NaN, empty cells and time that a clock skips as unobserved.
            controls: The columns of a table that drive the steps, and are not predicted.
            standardize: Learn z-scores. auto does so for tables, and for changes that float32 would lose.
            scale: Whether an array of uint8 is divided by 255. By default only pictures are.
            bin_width: The files hold the times of spikes, which are counted in bins this long.
            rebin: Sum each this many bins of counts.
            counts: The frames are counts of spikes, so that an array of three axes holds trials.
            rate: Frames a second, for plots. By default a table's times, or a video's own rate.
            as_stored: Apply nothing that a file says of its time, its units or further files.
        """
        super().__init__(**options)
        if not path:
            raise InputError("There is no file to memorize; give one with --data.path PATH.")
        self.path, self.test_path = path, test_path
        if not isinstance(standardize, bool) and standardize != "auto":
            raise InputError(f"data.standardize is {standardize!r}; set it to true, false or auto.")
        self.standardize = standardize
        self.most = None if sequences is None else check_count("data.sequences", sequences)
        self.length = None if length is None else check_count("data.length", length, 2)
        self._reading = ReadingOptions(
            length, resolution, start, stride, channels, columns, controls, None if key is None else str(key),
            separator, decimal, header, max_bytes, gaps, time_axis, scale, bin_width, rate, time_column, sequence_axis,
            rebin, counts, as_stored,
        )  # fmt: skip
        self._reading.check()
        self._as_they_stand: dict[str, str] = {}  # for each rearranged clip's source, that of its file's plain rows

    @cached_property
    def gaps(self) -> bool:  # type: ignore[override]
        """Whether NaN means unobserved.

        With auto, that is so only if a set has any, since data without gaps is learned and scored faster.
        """
        if self._reading.gaps != "auto":
            return self._reading.gaps
        clips = [clip for part in self._clips_at_path.values() for clip in part]
        return any(clip.frames.isnan().any() for clip in clips + (self.unseen_clips if self.test_path else []))

    @cached_property
    def clips(self) -> list[Clip]:
        return self._clips_at_path["stored"]

    @cached_property
    def unseen_clips(self) -> list[Clip]:
        if self.test_path:
            return self._read(self.test_path, self.clips[0], self._splits.wanted["unseen"] or self.most)
        if not (held := self._clips_at_path["unseen"]):
            raise InputError(
                "test needs files that the memory has not seen; give them with --data.test_path PATH, "
                "or hold some out of the fit with --data.test_sequences N."
            )
        return held

    @property
    def _held_at_path(self) -> tuple[int, int]:
        """How many of the sequences at `path` are for validation, and how many for the test."""
        return self._splits.wanted["heldout"] or 0, 0 if self.test_path else self._splits.wanted["unseen"] or 0

    @property
    def _most_at_path(self) -> int | None:
        return self.most and self.most + sum(self._held_at_path)

    @cached_property
    def _clips_at_path(self) -> dict[Split, list[Clip]]:
        clips, (validated, tested) = self._read(self.path, None, self._most_at_path), self._held_at_path
        stored = len(clips) - validated - tested
        if (validated or tested) and stored < (self.most or 1):
            raise InputError(
                f"data.path has {len(clips):,} sequence{'s' * (len(clips) > 1)}, too few to store {self.most or 1:,}, "
                f"validate on {validated:,} and test {tested:,}; lower these numbers, or add files. "
                "To hold out the end of one long recording, use --config series with --data.validation."
            )
        return {"stored": clips[:stored], "heldout": clips[stored:][:validated], "unseen": clips[stored + validated :]}

    @cached_property
    def preprocessing(self) -> Preprocessing:
        first = self.clips[0]
        parts = (one[part] for one in self.stored for part in blocks(len(one), one[0].numel()))
        may_snap = first.kind != "spikes" and (first.kind != "table" or self.standardize != "auto")
        on_grid = may_snap and all(torch.equal(SNAPS["uint8"](part), part) for part in parts)
        found = Preprocessing(
            columns=first.columns, fps=first.fps, snap="uint8" if on_grid else None,
            sequences=self.most, units=first.units,
            time_label=first.timeline.label if first.timeline else None,
            time_step=first.timeline.step if first.timeline else None,
        )  # fmt: skip
        named = {"controls": first.control_names} if first.control_names else {}
        return super().preprocessing | self._reading.for_cues() | found | named

    @cached_property
    def needs_float64(self) -> bool:
        return self.stored[0].dtype == torch.float64 and float32_would_spoil(list(self.stored))

    @cached_property
    def standardizes(self) -> bool:
        if self.standardize != "auto":
            return self.standardize
        return self.clips[0].kind == "table" or self.needs_float64

    @property
    def statistics(self) -> tuple[Tensor, Tensor] | None:
        return column_statistics(self.stored) if self.standardizes else None

    @property
    def choices(self) -> list[str]:
        if self.standardize != "auto" or (self.clips[0].kind == "image" and not self.standardizes):
            return []
        if self.standardizes:
            return [
                "Values are standardized for learning, and recalled in their units; data.standardize false stops that."
            ]
        return ["The values are not standardized for learning; data.standardize true does that, as for a table."]

    @property
    def control_statistics(self) -> tuple[Tensor, Tensor] | None:
        return None if self.stored_controls is None else column_statistics(self.stored_controls)

    def keep_apart_from(self, history: History, learns: bool) -> History:
        """Hold out nothing that a memory with this history has been shown.

        All of a file counts as shown if some of its rows were, in another order than they have now.
        """
        if history.get("learned"):
            self._clips_of("unseen" if self.test_path else "stored")  # reading them notes their sources
            shown = history["learned"].keys() | history.get("validated", {}).keys()
            wholly = {source: [[0, math.inf]] for source, plain in self._as_they_stand.items() if plain in shown}
            history = history | History(learned=history["learned"] | wholly)
        return super().keep_apart_from(history, learns)

    def load(self, unseen: bool, random: torch.Generator) -> Loaded:
        return self._frames_of(self._clips_of(split_of(unseen)))

    def load_validation(self, random: torch.Generator) -> Loaded | None:
        return self._frames_of(self._clips_of("heldout")) if self._splits.wanted["heldout"] else None

    def load_controls(self, unseen: bool) -> Loaded | None:
        return _controls_of(self._clips_of(split_of(unseen)))

    def load_validation_controls(self) -> Loaded | None:
        return _controls_of(self._clips_of("heldout"))

    def _origins(self, split: Split) -> list[Item]:
        return [clip.origin for clip in self._clips_of(split) if clip.origin]

    def _clips_of(self, split: Split) -> list[Clip]:
        if split == "heldout":
            return self._clips_at_path[split]
        return self.unseen_clips if split == "unseen" else self.clips

    def _frames_of(self, clips: list[Clip]) -> Loaded:
        sequences = [clip.frames for clip in clips]
        if clips[0].kind == "image":  # grey clips beside colour ones become colour
            at_path = (clip for part in self._clips_at_path.values() for clip in part)
            channels = max(counts := {clip.frames.shape[1] for clip in [*clips, *at_path]})
            if len(counts) > 1 and counts != {1, 3}:
                raise InputError(
                    f"The clips have {' and '.join(map(str, sorted(counts)))} channels; give clips that are alike."
                )
            sequences = [one.expand(-1, channels, -1, -1) for one in sequences]
        return stack_if_equal(sequences)

    def _read_file(self, path: Path, **changes: Any) -> list[Clip]:
        return read_clips(path, **asdict(self._reading) | changes)

    def _read(self, paths: str | list[str], model: Clip | None, most: int | None) -> list[Clip]:
        """Read up to `most` sequences, to the frame size and the columns of `model` or of the first."""
        clips: list[Clip] = []
        found, read = find_sequences(paths, self._reading.as_stored)[:most], partial(self._read_file, most=most)
        with logged_progress("reading files", len(found)) as advance:
            for path in found:
                own, plain = read(path) if len(clips) < (most or math.inf) else [], ""
                for cell, clip in enumerate(own and self._made_like(model or (clips or own)[0], own, path, read)):
                    clips.append(replace(clip, origin=(origin := self._origin(clip, path, cell))))
                    if clip.is_rearranged:
                        self._as_they_stand[origin.source] = plain = plain or self._source(clip, path, 0)
                advance(1)
        return clips[:most]

    def _origin(self, clip: Clip, path: Path, cell: int) -> Item:
        """Return a clip's span among its file's frames, or for spikes in its time, whatever the stride or the bins."""
        given = self._reading
        width, start = given.bin_width or 1, max(clip.first_bin, 0) + given.rebin * (given.start or 0)
        stop = start + given.rebin * given.stride * len(clip.frames)
        source = self._source(clip, path, f"{cell} in order" if clip.is_rearranged else cell)
        return Item(source, width * start, width * stop)

    def _source(self, clip: Clip, path: Path, part: int | str) -> str:
        given = self._reading
        return file_source(path, given.key, part, sorted(map(str, clip.columns or [str(given.columns)])))

    def _made_like(self, model: Clip, clips: list[Clip], path: Path, read: Callable[..., list[Clip]]) -> list[Clip]:
        """Return a file's clips, read again if they differ from the `model` clip in size or in their columns' order."""
        size, pictures = model.frames.shape[-2:], clips[0].kind == model.kind == "image"
        if self._reading.resolution == "auto" and pictures and clips[0].frames.shape[-2:] != size:
            warn(f"{path} was resized to {size[0]} x {size[1]}, like the first clip.")
            clips = read(path, resolution=tuple(size))
        if clips[0].columns and model.columns and clips[0].columns != model.columns:
            clips = read(path, **{"neurons" if clips[0].kind == "spikes" else "columns": model.columns})
        for clip in clips:
            own, wanted = (tuple(each.frames.shape[2 if pictures else 1 :]) for each in (clip, model))
            if own != wanted:
                fix = (
                    "data.time_axis, if time is not the first axis" if clips[1:] else "data.resolution or data.columns"
                )
                raise InputError(f"{path} has frames of {own} but the first sequence has {wanted}; set {fix}.")
            check_size_of_values(clip.frames, path)
            if len(clip.frames) < 2:
                way = "remove it" if clips[1:] else "give a longer file, or the folder of its frames"
                raise InputError(
                    f"{path} has {'a sequence of ' * bool(clips[1:])}1 frame, and a sequence needs 2; {way}."
                )
        return clips


def _controls_of(clips: list[Clip]) -> Loaded | None:
    controls = [clip.controls for clip in clips if clip.controls is not None]
    return stack_if_equal(controls) if controls else None
