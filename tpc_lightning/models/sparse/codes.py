"""Drawing the code, or active hidden units, of a new frame from that frame and the code before it.

So a sequence that is shown again, or shares its opening with a stored one, comes upon the same codes. Checkpoints
depend on these draws, which is why they come from a hash function and not from a library's generator.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

#: The active units, in order.
Code = tuple[int, ...]
#: How many numbers a frame's signature has.
SIGNATURE = 256


class Shown(NamedTuple):
    """The digest of a frame, and all else in it that the draw of its code depends on.

    Attributes:
        digest: Equal for equal frames.
        columns: Where each value has units of its own, the values that are on.
        values: How many the frame has.
    """

    digest: bytes
    columns: tuple[int, ...] | None
    values: int

    @classmethod
    def of(cls, frame: Tensor, seed: int, columns: bool) -> "Shown":
        values = frame.detach().cpu().numpy().astype("<f8") + 0.0  # adding zero turns -0 into 0
        digest = hashlib.blake2b(values.tobytes(), key=str(seed).encode(), digest_size=16).digest()
        return cls(digest, tuple(np.flatnonzero(values >= 0.5).tolist()) if columns else None, len(values))

    def code_after(self, before: Code | None, width: int, active: int) -> Code:
        """Draw this frame's code after the code `before`, among the first `width` units.

        With columns, unit i belongs to the value i modulo their number.
        """
        stream = hashlib.shake_128(self.digest + np.array([width, *(before or ())], "<u8").tobytes())
        draws = np.frombuffer(stream.digest(8 * active), "<u8").tolist()
        if self.columns is not None:
            owned = (range(column, width, self.values) for column in self.columns)
            return tuple(sorted(units[draw % len(units)] for units, draw in zip(owned, draws, strict=False)))
        chosen: set[int] = set()
        for last, draw in enumerate(draws, width - active):  # Floyd's way to draw without replacement
            chosen.add(last if (unit := draw % (last + 1)) in chosen else unit)
        return tuple(sorted(chosen))

    def signature(self) -> Tensor:
        """Return the frame's random signs, which set it apart from all others even if it is a blend of them."""
        bits = np.unpackbits(np.frombuffer(hashlib.shake_128(self.digest).digest(SIGNATURE // 8), np.uint8))
        return torch.from_numpy(2 * bits.astype(np.float32) - 1)


def as_units(codes: Sequence[Code]) -> Tensor:
    """Convert codes to a tensor of (codes, active), through NumPy, which reads tuples several times as fast."""
    return torch.from_numpy(np.array(codes, np.int64))


def as_codes(units: Tensor) -> list[Code]:
    """Convert unit numbers of (codes, active) to codes."""
    return [tuple(sorted(row)) for row in units.tolist()]
