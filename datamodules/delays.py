"""Tasks in which something must be held over a delay. Inputs are controls, and frames with no target are gaps."""

from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count, check_number
from tpc_lightning.core.preprocessing import Preprocessing

from .fresh import FreshDataModule


class DelayDataModule(FreshDataModule):
    """The base of the delay tasks. Subclasses write `draw`, with NaN where there is no target."""

    gaps = True

    @property
    def preprocessing(self) -> Preprocessing:
        return super().preprocessing | Preprocessing(gaps=True)


class CopyDataModule(DelayDataModule):
    """The copy task: random words, a pause and a marker, then the words in their order (Zucchet and others 2023).

    The controls are a word's bits as -1 and 1, and the marker. A frame is a word's bits as 0 and 1.
    """

    def __init__(
        self, words: int = 20, bits: int = 7, pause: int = 7, *, batches: int = 50, batch_size: int = 50, **options: Any
    ) -> None:
        """
        Args:
            words: In a sequence.
            bits: In a word.
            pause: The empty steps between the last word and the marker.
            batches: In an epoch.
            batch_size: Sequences that share an update.
        """
        super().__init__(batches, batch_size, **options)
        self.words, self.bits = check_count("data.words", words), check_count("data.bits", bits)
        self.pause = check_count("data.pause", pause, 0)

    def draw(self, count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
        words, marker = torch.randint(2, (count, self.words, self.bits), generator=random), self.words + self.pause
        targets = torch.full((count, marker + 1 + self.words, self.bits), torch.nan)
        controls = torch.zeros(*targets.shape[:2], self.bits + 1)
        targets[:, marker + 1 :], controls[:, : self.words, :-1], controls[:, marker, -1] = words, 2 * words - 1, 1
        return targets, controls


class DelayedResponseDataModule(DelayDataModule):
    """The delayed-response task: one of two cues, empty steps, and a signal at which to report the cue as 0 or 1.

    The controls are the two cues and the signal.
    """

    def __init__(
        self, shortest: int = 5, longest: int = 10, noise: float = 0.1, *, batches: int = 50, batch_size: int = 50,
        **options: Any,
    ) -> None:  # fmt: skip
        """
        Args:
            shortest: The fewest empty steps.
            longest: The most.
            noise: The deviation of Gaussian noise on the controls at every step. It makes each sequence a new one.
            batches: In an epoch.
            batch_size: Sequences that share an update.
        """
        super().__init__(batches, batch_size, **options)
        self.shortest, self.longest = check_count("data.shortest", shortest, 0), check_count("data.longest", longest, 0)
        if longest < shortest:
            raise InputError(
                f"data.longest is {longest}, which is below data.shortest; raise it to {shortest} or more."
            )
        self.noise = check_number("data.noise", noise)

    def draw(self, count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
        rows, cues = torch.arange(count), torch.randint(2, (count,), generator=random)
        signals = 1 + torch.randint(self.shortest, self.longest + 1, (count,), generator=random)
        targets = torch.full((count, self.longest + 2, 1), torch.nan)
        controls = self.noise * torch.randn(count, self.longest + 2, 3, generator=random)
        targets[rows, signals, 0] = cues.to(targets)
        controls[rows, 0, cues] += 1
        controls[rows, signals, 2] += 1
        return targets, controls
