"""Recordings whose end is held out, to be forecast."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from tpc_lightning.base.errors import InputError, check_count, check_number
from tpc_lightning.media.reading import Clip
from tpc_lightning.memory.protocol import Preprocessing

from .files import FilesDataModule


class SeriesDataModule(FilesDataModule):
    """The start of each file is stored, and alone gives the units. Its end is forecast, and is what `test` recalls."""

    def __init__(
        self,
        path: str | list[str] | None = None,
        *,
        holdout: float = 0.2,
        horizons: Sequence[int] = (1, 5, 10),
        **options: Any,
    ) -> None:
        """
        Args:
            path: A table or an array, a folder of them, or a list of these.
            holdout: The share of each recording, at its end, that is not learned.
            horizons: The numbers of steps ahead at which the forecasts' error is reported.
        """
        super().__init__(path, **options)
        self.holdout = check_number("data.holdout", holdout, maximum=1)
        self.horizons = sorted({check_count("A number in data.horizons", horizon) for horizon in horizons})
        if not self.horizons:
            raise InputError("data.horizons is empty; name at least one, such as [1, 5, 10].")

    @cached_property
    def recordings(self) -> list[Clip]:
        """Whole, with their ends."""
        return self._read(self.path, None)

    @cached_property
    def clips(self) -> list[Clip]:
        return [_part(clip, slice(self._split(clip))) for clip in self.recordings]

    @cached_property
    def unseen_clips(self) -> list[Clip]:
        if self.test_path:
            return self._read(self.test_path, self.clips[0])
        return [_part(clip, slice(self._split(clip), None)) for clip in self.recordings]

    @cached_property
    def preprocessing(self) -> Preprocessing:
        return super().preprocessing | Preprocessing(snap=None)

    @cached_property
    def standardizes(self) -> bool:
        return self.clips[0].kind != "image" if self.standardize == "auto" else self.standardize

    def _split(self, clip: Clip) -> int:
        frames = len(clip.frames)
        held = round(self.holdout * frames)
        if held <= self.horizons[-1] or frames - held < 2:
            axis = " If time is not its first axis, set data.time_axis." * (clip.frames[0].numel() > frames)
            raise InputError(
                f"A recording of {frames} frames leaves {frames - held} to learn and {held} to forecast, "
                f"{self.horizons[-1]} steps ahead; change data.holdout or data.horizons, or use a longer one.{axis}"
            )
        return frames - held


def _part(clip: Clip, times: slice) -> Clip:
    return replace(clip, frames=clip.frames[times], controls=None if clip.controls is None else clip.controls[times])
