"""Reading sequences from videos, images, arrays and tables."""

from tpc_lightning.media.selection import MAX_BYTES

from .clips import Clip, read_clip, read_clips, read_sequence
from .finding import find_sequences

__all__ = ["MAX_BYTES", "Clip", "find_sequences", "read_clip", "read_clips", "read_sequence"]
