"""Short windows of a video, an animation or a folder of frames, which is never held whole."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from tpc_lightning.base.errors import InputError

from .clips import open_pictures
from .finding import frame_files
from .formats import file_format
from .pictures import PictureSource, Size, collect
from .selection import Selection
from .video import open_video


class Video(NamedTuple):
    """A sequence of pictures, as its header describes it."""

    path: Path
    frames: int
    channels: int
    fps: float | None

    @classmethod
    def at(cls, path: Path) -> "Video":
        with _opened(Selection(path)) as source:
            return cls(path, source.stated_frames, source.stated_channels, source.fps)

    def read(self, size: Size, channels: int, start: int = 0, length: int | None = None, stride: int = 1) -> Tensor:
        """Return (length, channels, *size) in [0, 1], or with no length all the frames."""
        with _opened(selection := Selection(self.path, length, start, stride)) as source:
            frames, _ = collect(source, selection, size, channels)
        if frames.min() < 0 or frames.max() > 1:
            raise InputError(f"{self.path} has values that are no pixels from 0 to 1; save it as a video.")
        return frames


def _opened(selection: Selection) -> AbstractContextManager[PictureSource]:
    if (path := selection.path).is_dir():
        return open_pictures(selection, "folder", None, frame_files(path))
    if (form := file_format(path)) not in ("video", "image"):
        raise InputError(f"{path} is no video, animation or folder of frames; move it, or save it as one.")
    return (
        open_video(selection, True)
        if form == "video" and selection.length
        else open_pictures(selection, form, None, [])
    )
