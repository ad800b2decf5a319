"""Windows of the user's own videos, for predicting what comes next."""

import hashlib
import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from tpc_lightning.base.console import logged_progress
from tpc_lightning.base.errors import InputError, check_number, warn
from tpc_lightning.core.history import History, Item
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.reading import find_sequences
from tpc_lightning.reading.options import ReadingOptions
from tpc_lightning.reading.windows import Video

from .clips import ClipMaker, ClipsDataModule
from .items import Items, file_source, listed
from .ucf101 import video_of

# A set of no more bytes than this is kept once it is decoded.
_KEPT_BYTES = 2**26
_WITHOUT = {
    "tested": "test on others with --data.test_path, or do without by --data.test 0 --test_after_fit false",
    "validated": "do without by --data.validation 0 --monitor null --stopping.patience null",
}


class _Source(NamedTuple):
    """A video, with the items by which a memory's history knows it. Videos that share one stay together."""

    video: Video
    items: list[Item]

    @classmethod
    def at(cls, path: Path) -> "_Source":
        whole = Item(file_source(path, None, 0, ["None"]), 0, math.inf)  # as `FilesDataModule` names it
        is_from_ucf101 = re.fullmatch(r"v_\w+_g\d+_c\d+", path.stem)
        return cls(Video.at(path), [whole, video_of(path)] if is_from_ucf101 else [whole])

    def is_in(self, shown: Items) -> bool:
        return any(item in shown for item in self.items)


class VideosDataModule(ClipsDataModule):
    """Windows that are cut at random from a folder of videos. Whole videos are held out for validation and the test.

    Which they are does not depend on the seed. Copies of a file stay together, and so do the clips
    that UCF101 has cut from one video. A large set is decoded as it is needed.
    """

    def __init__(
        self,
        path: str | list[str] | None = None,
        *,
        resolution: int | list[int] = 64,
        stride: int = 1,
        channels: int | None = None,
        validation: float = 0.1,
        test: float = 0.1,
        test_path: str | list[str] | None = None,
        **options: Any,
    ) -> None:
        """Describe the data. The files' headers are read when they are first needed.

        Args:
            path: A folder of videos, animations or folders of frames, at any depth; or a list of them.
            resolution: A side, or [height, width].
            stride: Take every this many frames.
            channels: 1 for grey, or 3 for colour. By default it is colour if any video is.
            validation: The share of the videos that is validated on. Above 0, it is at least one.
            test: The same for the test.
            test_path: Other videos to test on, in place of that share.
        """
        super().__init__(**options)
        ReadingOptions(self.length, resolution, stride=stride, channels=channels).check()
        self.path, self.test_path, self.stride = path, test_path, stride
        self._size: Any = (resolution,) * 2 if isinstance(resolution, int) else tuple(resolution)
        self._channels = channels
        self.validation = check_number("data.validation", validation, zero=True, maximum=0.45)
        self.test = check_number("data.test", test, zero=True, maximum=0.45)
        self._span, self._learned_before, self._validated_before = (self.length - 1) * stride + 1, Items(), Items()
        self._decoded, self._only_scores = dict[Path, Tensor](), False

    @cached_property
    def frame_shape(self) -> tuple[int, ...]:
        return self._channels or (3 if any(one.video.channels > 1 for one in self._sources) else 1), *self._size

    @property
    def preprocessing(self) -> Preprocessing:
        fps = self._sources[0].video.fps
        return super().preprocessing | Preprocessing(stride=self.stride, fps=fps and fps / self.stride)

    @property
    def fingerprint(self) -> str:
        sources = [one.items[0].source for one in self._sources]
        settings = self.seed, self.length, self.stride, self.frame_shape, self.validation, self.test
        return hashlib.sha256(repr((sources, settings)).encode()).hexdigest()

    @property
    def videos(self) -> dict[str, list[Path]]:
        """The files that are "learned", "validated" on and "tested" on."""
        return {name: [one.video.path for one in sources] for name, sources in self._split.items()}

    def draw(self, random: torch.Generator) -> Tensor:
        window = int(torch.randint(self._windows_before[-1], (), generator=random))
        at = bisect_right(self._windows_before, window) - 1
        return self._window(self._split["learned"][at].video, window - self._windows_before[at])

    def held_out(self, tested: bool, most: int) -> Sequence[ClipMaker]:
        """Return windows that do not overlap, spread evenly over the held-out videos."""
        videos = (one.video for one in self._split["tested" if tested else "validated"])
        windows = [(one, start) for one in videos for start in range(0, one.frames - self._span + 1, self._span)]
        chosen = np.linspace(0, len(windows), min(most, len(windows)), endpoint=False).astype(int)
        return [partial(self._window, *windows[at]) for at in chosen]

    def keep_apart_from(self, history: History, learns: bool) -> History:
        """Hold out no video that a memory has learned, and test on none that it was validated on.

        If it is only to be scored, and has been shown none of the videos, all are held out.
        """
        self._only_scores = not learns
        before = Items(listed(history.get("learned", {}))), Items(listed(history.get("validated", {})))
        self._learned_before, self._validated_before = before
        for name in ("_split", "_windows_before"):
            vars(self).pop(name, None)
        return history

    def history_after_fit(self, history: History) -> History:
        learned, validated = (
            Items([*before, *(item for one in self._split[name] for item in one.items)]).spans
            for name, before in (("learned", self._learned_before), ("validated", self._validated_before))
        )
        return super().history_after_fit(history) | History(learned=learned, validated=validated)

    @cached_property
    def _sources(self) -> list[_Source]:
        if not self.path:
            raise InputError("There are no videos to learn; add --data.path with their folder.")
        return self._found_at(self.path)

    @cached_property
    def _sources_at_test_path(self) -> list[_Source]:
        return self._found_at(self.test_path) if self.test_path else []

    @cached_property
    def _split(self) -> dict[str, list[_Source]]:
        shown = Items([*self._learned_before, *self._validated_before])
        if self._only_scores and not (self.test_path or any(one.is_in(shown) for one in self._sources)):
            return dict.fromkeys(("tested", "validated", "learned"), self._sources)
        left, split = (groups := _groups_of(self._sources)), dict[str, list[_Source]]()
        shares = {
            "tested": (0 if self.test_path else self.test, shown),
            "validated": (self.validation, self._learned_before),
        }
        for name, (share, barred) in shares.items():
            free = [group for group in left if not any(one.is_in(barred) for one in group)]
            chosen = free[: max(round(share * len(groups)), 1)] if share else []
            if share and (not chosen or len(chosen) == len(left)):
                raise InputError(
                    f"data.path has {len(groups)} different video{'s' * (len(groups) > 1)}, of which {len(free)} could "
                    f"be {name} on, and some must be left to learn; add videos, or {_WITHOUT[name]}."
                )
            left, split[name] = [one for one in left if one not in chosen], [one for group in chosen for one in group]
        split["learned"] = [one for group in left for one in group]
        if self.test_path:
            shown.add(item for one in self._sources for item in one.items)
            split["tested"] = self._sources_at_test_path
            for source in (one for one in split["tested"] if one.is_in(shown)):
                raise InputError(
                    f"{source.video.path} is, or is cut from, a video that is learned or validated on; take it out of "
                    "data.test_path."
                )
        return split

    @cached_property
    def _windows_before(self) -> list[int]:
        """How many windows the learned videos have before each of them, and in all."""
        return [0, *accumulate(one.video.frames - self._span + 1 for one in self._split["learned"])]

    def _found_at(self, paths: str | list[str]) -> list[_Source]:
        """Return the videos that are long enough, in an order that only their content decides."""
        found, sources = find_sequences(paths), list[_Source]()
        with logged_progress("reading headers", len(found)) as advance, ThreadPoolExecutor(self.workers) as pool:
            for source in pool.map(_Source.at, found):
                sources.append(source)
                advance(1)
        short = [one.video for one in sources if one.video.frames < self._span]
        if len(short) == len(sources):
            raise InputError(
                f"A clip spans {self._span} frames, but the longest video has {max(one.frames for one in short)}; "
                "lower data.length or data.stride."
            )
        if short:
            others = f" and {len(short) - 1:,} more videos are" if short[1:] else " is"
            warn(
                f"{short[0].path}{others} left out, as a clip spans {self._span} frames; lower data.length to use them."
            )
        usable = (one for one in sources if one.video.frames >= self._span)
        return sorted(
            usable, key=lambda one: [hashlib.sha256(item.source.encode()).digest() for item in one.items[::-1]]
        )

    @cached_property
    def _is_small(self) -> bool:
        frames = sum(one.video.frames for sources in self._split.values() for one in sources)
        return frames * math.prod(self.frame_shape) <= _KEPT_BYTES

    def _window(self, video: Video, start: int) -> Tensor:
        read = partial(video.read, self._size, self.frame_shape[0])
        if not self._is_small:
            return _in_bytes(read(start, self.length, self.stride)).float() / 255
        if (whole := self._decoded.get(video.path)) is None:
            whole = self._decoded[video.path] = _in_bytes(read())
        if len(whole) < self._span:
            raise InputError(f"{video.path} has only {len(whole)} frames that can be decoded; export it again.")
        start = min(start, len(whole) - self._span)  # a header may count too many
        return whole[start : start + self._span : self.stride].float() / 255


def _groups_of(sources: list[_Source]) -> list[list[_Source]]:
    """Join the videos that share an item, also by way of others. The groups keep the order of their first videos."""
    firsts: dict[Item, int] = {}
    links = np.array([(at, firsts.setdefault(item, at)) for at, one in enumerate(sources) for item in one.items]).T
    _, labels = connected_components(coo_array((np.ones(links.shape[1]), tuple(links)), (len(sources),) * 2), False)
    groups: dict[int, list[_Source]] = {}
    for label, source in zip(labels, sources, strict=True):
        groups.setdefault(label, []).append(source)
    return list(groups.values())


def _in_bytes(frames: Tensor) -> Tensor:
    return frames.mul_(255).round_().byte()
