"""Lines of text, and piano rolls."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.history import Item
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.reading import Clip, find_sequences
from tpc_lightning.reading.symbols import END, alphabet_of, holds_text, read_lines, sounding, to_frames

from .files import FilesDataModule
from .items import file_source


class SymbolsDataModule(FilesDataModule):
    """Text or piano rolls as sequences.

    Each line of a .txt file is a sequence of one-hot letters. In an array or a table, a note sounds above 0.
    """

    def __init__(self, path: str | list[str] | None = None, **options: Any) -> None:
        """
        Args:
            path: A text file, an array or a table, a folder of them, or a list of these.
        """
        super().__init__(path, **options)

    @cached_property
    def alphabet(self) -> str | None:
        """The symbols of the text at `path`, or None if the data is no text."""
        lines = [line for line, _ in self._lines(self.path, self._most_at_path)]
        return alphabet_of(lines) if lines else None

    @cached_property
    def preprocessing(self) -> Preprocessing:
        own = (
            Preprocessing(snap="argmax", alphabet=self.alphabet)
            if self.alphabet
            else Preprocessing(snap="binary", notes=not self._reading.as_stored)
        )
        return super().preprocessing | own

    @cached_property
    def standardizes(self) -> bool:
        return self.standardize is True

    @property
    def choices(self) -> list[str]:
        return []

    def _lines(self, paths: str | list[str], most: int | None) -> list[tuple[str, Item]]:
        found = find_sequences(paths, self._reading.as_stored)
        texts = [path for path in found if holds_text(path)]
        if texts and len(texts) < len(found):
            raise InputError(f"{texts[0]} is text, but other files are not; give data.path files of one kind.")
        start, stride, length = self._reading.start or 0, self._reading.stride, self._reading.length
        lines = [
            (cut, Item(source, number, number + 1))
            for path, source in zip(texts, map(file_source, texts), strict=True)
            for number, line in enumerate(read_lines(path, self._reading.as_stored))
            if (cut := line[start::stride][:length])
        ]
        if texts and not lines:
            raise InputError(f"No line of {texts[0]} reaches data.start, {start}; lower it.")
        return lines[:most]

    def _read(self, paths: str | list[str], model: Clip | None, most: int | None) -> list[Clip]:
        if self.alphabet:
            if not (lines := self._lines(paths, most)):
                raise InputError(f"{paths} is no text, as the stored sequences are; give a .txt file.")
            return [Clip(to_frames(line + END, self.alphabet), "array", origin=origin) for line, origin in lines]
        clips = super()._read(paths, model, most)
        for frames in (clip.frames.nan_to_num() for clip in clips):
            others = frames[(frames != 0) & (frames != 1)]
            if frames.min() >= 0 and 2 * len(others) <= frames.numel():  # most of a piano roll is silent
                continue
            raise InputError(
                f"{paths} holds values such as {float(others.min()):g}, but symbols are text, or notes among zeros; "
                "for other numbers use --config series or files_two_layer."
            )
        return [replace(clip, frames=sounding(clip.frames)) for clip in clips]
