"""`recall_text`, which completes a line of text from its opening."""

import unicodedata
from collections.abc import Sequence
from itertools import count
from typing import overload

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.preprocessing import Preprocessing

from .recalls import recall


@overload
def recall_text(  # type: ignore[overload-overlap]
    memory: Memory, cues: str, steps: int | None = None, *, sample: bool = False, seed: int = 0
) -> str: ...
@overload
def recall_text(
    memory: Memory, cues: Sequence[str], steps: int | None = None, *, sample: bool = False, seed: int = 0
) -> list[str]: ...
def recall_text(
    memory: Memory, cues: str | Sequence[str], steps: int | None = None, *, sample: bool = False, seed: int = 0
) -> str | list[str]:
    """Complete each cue with the symbols that follow it, up to the end of its line.

    Args:
        memory: One that has learned text, as with `fit --config symbols`.
        cues: The opening of a line, or a list of them.
        steps: The most symbols to add. By default, as many as the longest stored line has.
        sample: Draw each symbol, as a memory with the likelihood categorical can, in place of taking the likeliest.
        seed: Of those draws, which are independent for the cues of a list, and of a random first state.

    Returns:
        A line for each cue: a string for a string, and a list for a list.

    Raises:
        InputError: If the memory has not learned text, or a cue is empty, too short, or has a symbol that is new.
    """
    if not memory.preprocessing.get("alphabet"):
        raise InputError("This memory has not learned text; fit one with --config symbols, or use tpc.recall.")
    if isinstance(cues, str):
        return _line_from(memory, cues, steps, sample, seed)
    seeds = (generator(seed, "line", at).initial_seed() if at and sample else seed for at in count())
    return [_line_from(memory, cue, steps, sample, own) for cue, own in zip(cues, seeds, strict=False)]


def _line_from(memory: Memory, cue: str, steps: int | None, sample: bool, seed: int) -> str:
    from tpc_lightning.reading.symbols import to_frames, to_text

    if not cue:
        raise InputError("The cue is empty; give the opening of a line.")
    stored = memory.preprocessing
    to_frames(cue, stored["alphabet"])  # a new symbol is named first
    frames = to_frames(cue if sample else _whole_cue(cue, stored), stored["alphabet"])
    steps = stored["frames"] if steps is None else steps
    result = recall(memory, frames, steps=steps, snap="argmax", cue_frames=len(frames), sample=sample, seed=seed)
    return to_text(result.frames[0] if memory.members else result.frames, stored["alphabet"])


def _whole_cue(cue: str, stored: Preprocessing) -> str:
    """Extend a short cue to the only one of the run's cues that it opens, since a run learns nothing on its cues."""
    cue, length = unicodedata.normalize("NFC", cue), stored.get("cue_frames", 1)
    if "cues" not in stored or len(cue) >= length or cue in stored["cues"]:
        return cue
    if len(fitting := [whole for whole in stored["cues"] if whole.startswith(cue)]) != 1:
        raise InputError(f"The cue {cue!r} opens {len(fitting) or 'none'} of the run's cues; give {length} symbols.")
    return fitting[0]
