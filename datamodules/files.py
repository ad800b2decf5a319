"""The user's own videos, frames, arrays and tables."""

from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from tpc_lightning.base.console import reading_progress
from tpc_lightning.base.errors import InputError, check_count, warn
from tpc_lightning.media.reading import MAX_BYTES, Clip, find_sequences, read_clip
from tpc_lightning.memory.cues import SNAPS
from tpc_lightning.memory.protocol import Preprocessing

from .base import Loaded, SequenceDataModule
from .transforms import stack_if_equal


class FilesDataModule(SequenceDataModule):
    """Each file, or folder of frames, is a sequence. Their lengths may differ."""

    def __init__(
        self,
        path: str | list[str] | None = None,
        *,
        length: int | None = None,
        resolution: int | list[int] | Literal["auto"] | None = None,
        start: int = 0,
        stride: int = 1,
        channels: int | None = None,
        columns: list[str | int] | str | None = None,
        key: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        max_bytes: int = MAX_BYTES,
        test_path: str | list[str] | None = None,
        **options: Any,
    ) -> None:
        """
        Args:
            path: A file, a folder of frames, a folder of clips, or a list of these.
            length: Frames to take from each. By default all.
            resolution: A side, [height, width], auto to shrink to a longest side of 128, or null for the file's own.
            start: The first frame to take.
            stride: Take every this many frames.
            channels: 1 for grey, or 3 for colour. By default the file's own.
            columns: A table's columns, by name or position. By default all but an index or time.
            key: The array to take from an .npz or .pt file that holds several.
            separator: The character between a table's cells. By default it is detected.
            decimal: A table's decimal mark. By default it is detected.
            header: Whether a table has a row of names. By default it is detected.
            max_bytes: The most that one decoded sequence may take.
            test_path: Unseen files, for `test`.
        """
        super().__init__(**options)
        if not path:
            raise InputError("There is no file to memorize; give one with --data.path PATH.")
        self.path, self.test_path = path, test_path
        self.length = None if length is None else check_count("data.length", length, 2)
        self._reading: dict[str, Any] = {
            "length": length, "resolution": resolution, "start": start, "stride": stride, "channels": channels,
            "columns": columns, "key": key, "separator": separator, "decimal": decimal, "header": header,
            "max_bytes": max_bytes,
        }  # fmt: skip

    @cached_property
    def clips(self) -> list[Clip]:
        return self._read(self.path, None)

    @cached_property
    def preprocessing(self) -> Preprocessing:
        first = self.clips[0]
        on_grid = first.kind != "table" and all(
            torch.equal(SNAPS["uint8"](frame), frame) for one in self.stored for frame in one
        )
        given = self._reading
        return super().preprocessing | Preprocessing(
            length=given["length"], start=given["start"], stride=given["stride"], key=given["key"],
            separator=given["separator"], decimal=given["decimal"], header=given["header"],
            resolution=None if given["resolution"] == "auto" else given["resolution"],
            columns=first.columns, chosen_columns=given["columns"], fps=first.fps, snap="uint8" if on_grid else None,
        )  # fmt: skip

    @property
    def statistics(self) -> tuple[Tensor, Tensor] | None:
        if self.clips[0].kind != "table":
            return None
        rows = torch.cat(list(self.stored))
        constant = (rows == rows[0]).all(0)  # its deviation would be rounding, and not zero
        return rows.mean(0), rows.std(0, correction=0).masked_fill(constant, 0)

    def load(self, unseen: bool, random: torch.Generator) -> Loaded:
        if unseen and not self.test_path:
            raise InputError("test needs files that the memory has not seen; give them with --data.test_path PATH.")
        clips = self._read(self.test_path, self.clips[0]) if unseen and self.test_path else self.clips
        sequences = [clip.frames for clip in clips]
        if clips[0].kind == "image":  # grey clips beside colour ones become colour
            channels = max(clip.frames.shape[1] for clip in [*clips, *self.clips])
            sequences = [one.expand(-1, channels, -1, -1) for one in sequences]
        return stack_if_equal(sequences)

    def _read_one(self, path: Path, **changes: Any) -> Clip:
        return read_clip(path, **self._reading | changes)

    def _read(self, paths: str | list[str], model: Clip | None) -> list[Clip]:
        """Read every sequence, to the frame size and the columns of `model` or of the first."""
        clips: list[Clip] = []
        found = find_sequences(paths)
        with reading_progress("reading files", len(found)) as advance:
            for path in found:
                clips.append(self._read_like(path, model or next(iter(clips), None)))
                advance(1)
        return clips

    def _read_like(self, path: Path, model: Clip | None) -> Clip:
        clip = self._read_one(path)
        model = model or clip
        size, pictures = model.frames.shape[-2:], clip.kind == model.kind == "image"
        if self._reading["resolution"] == "auto" and pictures and clip.frames.shape[-2:] != size:
            warn(f"{path} was resized to {size[0]} x {size[1]}, like the first clip.")
            clip = self._read_one(path, resolution=tuple(size))
        if clip.columns and model.columns and clip.columns != model.columns:
            clip = self._read_one(path, columns=model.columns)
        own, wanted = (tuple(each.frames.shape[2 if pictures else 1 :]) for each in (clip, model))
        if own != wanted:
            raise InputError(
                f"{path} has frames of {own} but the first sequence has {wanted}; set data.resolution or data.columns."
            )
        if len(clip.frames) < 2:
            raise InputError(
                f"{path} has 1 frame, and a sequence needs 2; give a longer file, or the folder of its frames."
            )
        return clip
