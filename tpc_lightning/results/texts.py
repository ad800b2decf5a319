"""`recall_text`: from the opening of a line to the whole of it."""

from collections.abc import Sequence
from typing import overload

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.protocol import Memory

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
    """Each cue, with the symbols that follow it up to the end of its line.

    Args:
        memory: One that has learned text, as with `fit --config symbols`.
        cues: The opening of a line, or a list of them.
        steps: The most symbols to add. By default, as many as the longest stored line has.
        sample: Draw each symbol, as a memory with the likelihood categorical can, in place of taking the likeliest.
        seed: Of those draws, and of a random first state.

    Returns:
        A line for each cue: a string for a string, and a list for a list.

    Raises:
        InputError: If the memory has not learned text, or a cue is empty or has a symbol that it has never seen.
    """
    from tpc_lightning.media.symbols import to_frames, to_text

    if not (alphabet := memory.preprocessing.get("alphabet")):
        raise InputError("This memory has not learned text; fit one with --config symbols, or use tpc.recall.")
    if not isinstance(cues, str):
        return [recall_text(memory, cue, steps, sample=sample, seed=seed) for cue in cues]
    if not cues:
        raise InputError("The cue is empty; give the opening of a line.")
    frames, steps = to_frames(cues, alphabet), memory.preprocessing["frames"] if steps is None else steps
    recalled = recall(
        memory, frames, steps=steps, snap="argmax", cue_frames=len(frames), sample=sample, seed=seed
    ).frames
    return to_text(recalled[0] if memory.members else recalled, alphabet)
