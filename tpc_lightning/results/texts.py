"""`recall_text`, which goes on from the opening of a text."""

import unicodedata
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import overload

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.preprocessing import Preprocessing

from .recalls import recall

# Of running text: how many characters are added by default, and how many of a prompt's last ones are read.
_RUNNING_STEPS, _LONGEST_PROMPT = 400, 4096


@overload
def recall_text(  # type: ignore[overload-overlap]
    memory: Memory,
    cues: str,
    steps: int | None = None,
    *,
    sample: bool = False,
    seed: int = 0,
    temperature: float = 1.0,
) -> str: ...
@overload
def recall_text(
    memory: Memory,
    cues: Sequence[str],
    steps: int | None = None,
    *,
    sample: bool = False,
    seed: int = 0,
    temperature: float = 1.0,
) -> list[str]: ...
def recall_text(
    memory: Memory,
    cues: str | Sequence[str],
    steps: int | None = None,
    *,
    sample: bool = False,
    seed: int = 0,
    temperature: float = 1.0,
) -> str | list[str]:
    """Complete each cue with the symbols that follow it.

    A memory of lines stops at the end of the line. One of running text goes on over line ends, and takes a character
    that it never learned as unknown.

    Args:
        memory: One that has learned text, as with `fit --config text` or `symbols`.
        cues: The opening of a line, or a list of them.
        steps: The most symbols to add. By default, as many as the longest stored line has, or 400 of running text.
        sample: Draw each symbol, as a memory with the likelihood categorical can, in place of taking the likeliest.
        seed: Of those draws, which are independent for the cues of a list, and of a random first state.
        temperature: Below 1, the draws favour the likelier symbols more, and above 1 less.

    Returns:
        A line for each cue: a string for a string, and a list for a list.

    Raises:
        InputError: If the memory has not learned text, or a cue is empty, too short, or has a symbol that is new.
    """
    if not holds_text(memory):
        raise InputError("This memory has not learned text; fit one with --config text or symbols, or use tpc.recall.")
    complete = partial(_completed, memory, steps=steps, sample=sample, temperature=temperature)
    if isinstance(cues, str):
        return complete(cues, seed)
    seeds = (generator(seed, "line", at).initial_seed() if at and sample else seed for at in count())
    return [complete(cue, own) for cue, own in zip(cues, seeds, strict=False)]


def holds_text(memory: Memory) -> bool:
    """Tell whether a memory has learned lines of text, or running text."""
    return bool(memory.preprocessing.get("alphabet") or memory.preprocessing.get("characters"))


def _completed(memory: Memory, cue: str, seed: int, steps: int | None, sample: bool, temperature: float) -> str:
    from tpc_lightning.reading.characters import frames_of, text_of
    from tpc_lightning.reading.symbols import to_frames, to_text

    if not cue:
        raise InputError("The cue is empty; give the opening of a line.")
    stored = memory.preprocessing
    go_on = partial(recall, memory, snap="argmax", sample=sample, seed=seed, temperature=temperature)
    if characters := stored.get("characters"):
        frames = frames_of(cue[-_LONGEST_PROMPT:], characters)
        if unknown := int(frames[:, -1].sum()):
            warn(f"The memory has not learned {unknown:,} of the prompt's characters, and reads them as one symbol.")
        result = go_on(frames, steps=_RUNNING_STEPS if steps is None else steps, cue_frames=len(frames))
        return cue + text_of(result.frames[len(frames) :], characters)
    to_frames(cue, stored["alphabet"])  # a new symbol is named first
    frames = to_frames(cue if sample else _whole_cue(cue, stored), stored["alphabet"])
    result = go_on(frames, steps=stored["frames"] if steps is None else steps, cue_frames=len(frames))
    return to_text(result.frames[0] if memory.members else result.frames, stored["alphabet"])


def _whole_cue(cue: str, stored: Preprocessing) -> str:
    """Extend a short cue to the only one of the run's cues that it opens, since a run learns nothing on its cues."""
    cue, length = unicodedata.normalize("NFC", cue), stored.get("cue_frames", 1)
    if "cues" not in stored or len(cue) >= length or cue in stored["cues"]:
        return cue
    if len(fitting := [whole for whole in stored["cues"] if whole.startswith(cue)]) != 1:
        raise InputError(f"The cue {cue!r} opens {len(fitting) or 'none'} of the run's cues; give {length} symbols.")
    return fitting[0]
