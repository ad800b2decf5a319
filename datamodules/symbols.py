"""Lines of text, and piano rolls."""

from functools import cached_property
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.media.reading import Clip, find_sequences
from tpc_lightning.media.symbols import END, alphabet_of, holds_text, read_lines, to_frames
from tpc_lightning.memory.history import Item
from tpc_lightning.memory.protocol import Preprocessing

from .files import FilesDataModule
from .items import file_source


class SymbolsDataModule(FilesDataModule):
    """Each line of a .txt file is a sequence of one-hot letters. Arrays and tables must hold only 0 and 1."""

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
        own = Preprocessing(snap="argmax", alphabet=self.alphabet) if self.alphabet else Preprocessing(snap="binary")
        return super().preprocessing | own

    @cached_property
    def standardizes(self) -> bool:
        return self.standardize is True

    @property
    def choices(self) -> list[str]:
        return []

    def _lines(self, paths: str | list[str], most: int | None) -> list[tuple[str, Item]]:
        found = find_sequences(paths)
        texts = [path for path in found if holds_text(path)]
        if texts and len(texts) < len(found):
            raise InputError(f"{texts[0]} is text, but other files are not; give data.path files of one kind.")
        start, stride, length = self._reading.start, self._reading.stride, self._reading.length
        lines = [
            (cut, Item(source, number, number + 1))
            for path, source in zip(texts, map(file_source, texts), strict=True)
            for number, line in enumerate(read_lines(path))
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
        for clip in clips:
            if len(others := clip.frames[(clip.frames != 0) & (clip.frames != 1) & ~clip.frames.isnan()]):
                raise InputError(
                    f"{paths} holds values such as {float(others[0]):g}, but symbols are text, or 0 and 1; "
                    "for other numbers use --config series or files_two_layer."
                )
        return clips
