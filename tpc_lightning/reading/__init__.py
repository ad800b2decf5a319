"""Reading sequences from videos, images, arrays and tables."""

from .clips import Clip, read_clip, read_clips, read_sequence
from .finding import find_sequences
from .selection import MAX_BYTES

__all__ = ["MAX_BYTES", "Clip", "find_sequences", "read_clip", "read_clips", "read_sequence"]
