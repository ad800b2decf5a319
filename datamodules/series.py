"""Recordings whose end is held out, to be forecast."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count, check_number, warn
from tpc_lightning.core.history import History, Item, with_passages
from tpc_lightning.core.passages import has_passage, joined, passages_of
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.reading import Clip

from .batches import Loaded
from .files import FilesDataModule
from .items import Items, by_values, listed
from .splits import Split


class Stretch(NamedTuple):
    """A recording up to the end of a held-out part, which begins at the frame `start`."""

    recording: Clip
    start: int


class SeriesDataModule(FilesDataModule):
    """Recordings to forecast. Each one's start is stored and alone sets the scaling; `test` recalls its end.

    A part for validation may lie between the two.
    """

    def __init__(
        self,
        path: str | list[str] | None = None,
        *,
        holdout: float = 0.2,
        horizons: Sequence[int] = (1, 5, 10),
        validation: float = 0.0,
        holdout_channels: float = 0.0,
        gaps: bool | Literal["auto"] = "auto",
        **options: Any,
    ) -> None:
        """
        Args:
            path: A table or an array, a folder of them, or a list of these.
            holdout: The share of each recording, at its end, that is not learned.
            horizons: The numbers of steps ahead at which the forecasts' error is reported.
            validation: The share just before the end that is not learned either, and is scored as heldout/nmse_H.
            holdout_channels: The share of the channels to hide from inference in those parts, and to score apart.
            gaps: Take NaN, empty cells and time that a clock skips as unobserved.
        """
        super().__init__(path, gaps=gaps, **options)
        self.holdout = check_number("data.holdout", holdout, maximum=1)
        self.validation = check_number("data.validation", validation, zero=True, maximum=1)
        self.holdout_channels = check_number("data.holdout_channels", holdout_channels, zero=True, maximum=0.9)
        self.horizons = sorted({check_count("A number in data.horizons", horizon) for horizon in horizons})
        if not self.horizons:
            raise InputError("data.horizons is empty; name at least one, such as [1, 5, 10].")

    @cached_property
    def recordings(self) -> list[Clip]:
        """The whole recordings, with their held-out ends."""
        recordings = self._clips_at_path["stored"]
        frames, *frame = (first := recordings[0]).frames.shape
        may_be_turned = first.kind != "spikes" and first.layout != "parts" and not first.timeline
        if may_be_turned and len(frame) == 1 and frame[0] > frames and self._reading.time_axis is None:
            raise InputError(
                f"The recording has {frames:,} rows of {frame[0]:,} values, so its time may run along the rows; "
                "set data.time_axis to 1 if each row is a channel, or to 0 if each is a frame."
            )
        return recordings

    @cached_property
    def clips(self) -> list[Clip]:
        return [_part(clip, 0, self._bounds(clip)[0]) for clip in self.recordings]

    @cached_property
    def unseen_clips(self) -> list[Clip]:
        if self.test_path or self._splits.wanted["unseen"]:
            return super().unseen_clips
        return [_part(whole, start, len(whole.frames)) for whole, start in self.stretches("unseen")]

    @cached_property
    def units(self) -> Tensor:
        """What each channel's errors are measured in: its deviation in the learned part, if that is standardized."""
        deviation = statistics[1] if (statistics := self.statistics) else torch.ones(self.frame_shape)
        return deviation.where(deviation > 0, 1).flatten()

    @property
    def validated_split(self) -> Split:
        """The split that a validation forecasts: the validation part if there is one, or else the end."""
        return "heldout" if self.validation else "unseen"

    def stretches(self, split: Split) -> list[Stretch]:
        """Return each recording with its held-out part: that for validation, if there is one, or its end.

        A part that repeats frames of another recording is left out, and one that was itself learned is refused.
        """
        if split == "heldout" and not self.validation:
            return []
        taken, new = self._splits.taken(split), []
        known = joined(self._splits.taken_passages(split), self._validated_passages if split == "unseen" else None)
        self._splits.warn_if_unsure()
        for whole in self.recordings:
            learned, validated = self._bounds(whole)
            start, stop = (learned, validated) if split == "heldout" else (validated, len(whole.frames))
            if (origin := _part(whole, start, stop).origin) and origin in taken:
                raise _overlap(split, start, stop)
            # A file that has grown, or was saved anew, is also known by the opening that was learned.
            openings = (
                _part(whole, 0, length) for length in taken.sequence_lengths if start < length <= len(whole.frames)
            )
            is_opened = any(by_values(one.frames, one.controls) in taken for one in openings)
            if not is_opened and not has_passage(known, whole.frames[:stop], start):
                new.append(Stretch(_part(whole, 0, stop), start))
        if not new:
            raise _overlap(split, start, stop)
        if left_out := len(self.recordings) - len(new):
            warn(f"{left_out:,} of the recordings are not scored, as another has their held-out frames earlier.")
        return new

    @cached_property
    def _validated_passages(self) -> Tensor:
        return passages_of(whole.frames[slice(*self._bounds(whole))] for whole in self.recordings)

    def check_held_out(self, tests: bool, validates: bool) -> None:
        super().check_held_out(tests, validates)
        if validates:
            self.stretches(self.validated_split)
        if tests:
            self.stretches("unseen")

    def scored_sets(self, tests: bool, validates: bool) -> dict[str, Loaded]:
        return {"recording": [clip.frames for clip in self.recordings]} | super().scored_sets(tests, validates)

    def history_after_fit(self, history: History) -> History:
        history = super().history_after_fit(history)
        validated = Items(listed(history["validated"]))
        for part, start in self.stretches("heldout"):
            validated.add(filter(None, [_part(part, start, len(part.frames)).origin]))
        return with_passages(history | History(validated=validated.spans), self._validated_passages, validated=True)

    @cached_property
    def preprocessing(self) -> Preprocessing:
        return super().preprocessing | Preprocessing(snap=None)

    @cached_property
    def standardizes(self) -> bool:
        return self.clips[0].kind != "image" if self.standardize == "auto" else self.standardize

    def _bounds(self, clip: Clip) -> tuple[int, int]:
        """Return the frames at which a recording's learned part and its validation part end."""
        frames, ahead = len(clip.frames), self.horizons[-1]
        held, validated = round(self.holdout * frames), round(self.validation * frames)
        learned = frames - held - validated
        if held <= ahead or (self.validation and validated <= ahead) or learned < 2:
            axis = " If time is not its first axis, set data.time_axis." * (clip.frames[0].numel() > frames)
            part, key = (f", {validated} to validate on", ", data.validation") if self.validation else ("", "")
            raise InputError(
                f"A recording of {frames} frames leaves {max(learned, 0)} to learn{part} and {held} to forecast, "
                f"{ahead} steps ahead; change data.holdout{key} or data.horizons, or use a longer one.{axis}"
            )
        return learned, learned + validated


def _overlap(split: Split, start: int, stop: int) -> InputError:
    return InputError(
        f"The held-out frames {start:,} to {stop - 1:,} overlap those that the checkpoint has learned"
        f"{' or was validated on' * (split == 'unseen')}; keep data.holdout, data.validation, data.length, "
        "data.start and data.stride as they were in its fit, or start a new run."
    )


def _part(clip: Clip, start: int, stop: int) -> Clip:
    if origin := clip.origin:
        step = (origin.stop - origin.start) / len(clip.frames)
        origin = Item(origin.source, *(round(origin.start + step * end, 9) for end in (start, stop)))
    controls = None if clip.controls is None else clip.controls[start:stop]
    timeline = clip.timeline.from_frame(start) if clip.timeline and start else clip.timeline
    return replace(clip, frames=clip.frames[start:stop], controls=controls, origin=origin, timeline=timeline)
