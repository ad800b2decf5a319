"""Piano rolls in a file that has its own three splits, as that of Bach's chorales does."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.reading import Clip

from .batches import Loaded
from .splits import Split
from .symbols import SymbolsDataModule


class ChoralesDataModule(SymbolsDataModule):
    """The JSB chorales of Boulanger-Lewandowski and others (2012), or another file with a cell array for each split."""

    scored_together = 128

    def __init__(
        self,
        path: str | None = None,
        *,
        key: str = "traindata",
        validation_key: str = "validdata",
        test_key: str = "testdata",
        **options: Any,
    ) -> None:
        """
        Args:
            path: The file, such as JSB_Chorales.mat.
            key: The cell array of the sequences to learn.
            validation_key: That of the validation set.
            test_key: That of the test set.
        """
        super().__init__(path, key=key, **options)
        if not Path(str(path)).expanduser().is_file():
            raise InputError(f"There is no file {path}; give data.path one with the three splits, as JSB_Chorales.mat.")
        self._keys = {"heldout": validation_key, "unseen": test_key}

    @cached_property
    def preprocessing(self) -> Preprocessing:
        """The preprocessing, with no snap: recalls stay probabilities, since the likeliest chord is often silence."""
        return super().preprocessing | Preprocessing(snap=None)

    @cached_property
    def unseen_clips(self) -> list[Clip]:
        return super().unseen_clips if self.test_path else self._part("unseen").clips

    def load_validation(self, random: torch.Generator) -> Loaded:
        return self._frames_of(self._clips_of("heldout"))

    @cached_property
    def _clips_at_path(self) -> dict[Split, list[Clip]]:
        return {"stored": self._read(self.path, None, self.most), "heldout": self._part("heldout").clips}

    def _part(self, split: Split) -> SymbolsDataModule:
        part = SymbolsDataModule(self.path, sequences=self._splits.wanted[split] or None)
        part._reading = replace(self._reading, key=self._keys[split])
        return part
