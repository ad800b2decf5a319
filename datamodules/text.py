"""Running text, for predicting the next character."""

import hashlib
import re
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import lightning.pytorch as pl
import numpy as np

from tpc_lightning.base.errors import InputError, check_count, check_number, warn
from tpc_lightning.core.history import History, Item
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.reading.characters import UNKNOWN, Codes, characters_of, read_running_text, to_codes
from tpc_lightning.reading.finding import existing_path

from .items import Items, listed
from .streams import Streams

# The words by which a folder's three files are told apart.
_NAMES = {"train": "train(ing)?", "valid": "val(id(ation)?)?|dev", "test": "test"}
_SHORTEST, _MOST_HELD_OUT = 10, 500_000
# A stream that is learned has at least this many characters, and one that is scored at least that many.
_LEARNED_STREAM, _SCORED_STREAM = 256, 4096
_SCORED_STREAMS, _LEAD_IN, _SAMPLE = 32, 256, 16_384
# How many characters a fit learns if it is given no length, and in how many epochs at most.
_BUDGET, _MOST_EPOCHS = 15_000_000, 20
_BLOCK = 2**20
# How many passages of a held-out part are looked for in the learned one, their length, and the share that may be there.
_PASSAGES, _PASSAGE, _REPEATED = 40, 200, 0.05
# The shares of a part from which unknown characters get a note, and an error.
_SOME, _MUCH = 0.01, 0.25
_WORDS = {"train": "learned text", "valid": "validation text", "test": "test text"}


class _Part(NamedTuple):
    codes: Codes
    item: Item


class TextDataModule(pl.LightningDataModule):
    """A text as one long sequence of characters, line ends included, cut into parallel streams.

    The state is carried from each batch to the next. The text is kept as integers. A character that the learned part
    lacks counts as one unknown symbol.
    """

    def __init__(
        self,
        path: str | None = None,
        batch_size: int = 32,
        length: int = 64,
        validation: float = 0.05,
        test: float = 0.05,
        test_path: str | None = None,
        characters: str | None = None,
    ) -> None:
        """Describe the data. The files are read when they are first needed.

        Args:
            path: A text file, or a folder with train.txt, valid.txt and test.txt.
            batch_size: The number of streams, on all devices together. A short text has fewer.
            length: How many characters of each stream a batch has.
            validation: Of a single file, the share before the test's that is validated on, up to 500,000 characters.
            test: The share at its end that is kept for the test, up to as many.
            test_path: Another text file to test on, whole.
            characters: Those that a memory knows already, as in its `preprocessing`. A config takes them from its
                checkpoint. By default they are those of the learned part.
        """
        super().__init__()
        self.path, self.test_path, self.known_characters = path, test_path, characters
        self.batch_size, self.length = check_count("batch_size", batch_size), check_count("length", length, 2)
        self.validation = check_number("validation", validation, maximum=0.45)
        self.test = check_number("test", test, maximum=0.45)

    @property
    def characters(self) -> str:
        """The character for each of a frame's values. The last stands for any unknown one."""
        return self._read[0]

    @property
    def learned(self) -> Codes:
        return self._read[1]["train"].codes

    @property
    def heldout(self) -> Codes:
        return self._read[1]["valid"].codes

    @property
    def tested(self) -> Codes:
        return self._read[1]["test"].codes

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (len(self.characters),)

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing(snap="argmax", characters=self.characters)

    @property
    def fingerprint(self) -> str:
        return repr([tuple(self._read[1][name].item) for name in ("train", "valid")])

    @property
    def epochs(self) -> int:
        """How many epochs suit a text of this size."""
        return min(max(round(_BUDGET / len(self.learned)), 1), _MOST_EPOCHS)

    def train_dataloader(self) -> Streams:
        ranks = Ranks(self.trainer.global_rank, self.trainer.world_size) if self.trainer else Ranks()
        count = min(self.batch_size, max(len(self.learned) // _LEARNED_STREAM, 1))
        return Streams(self.learned, len(self.characters), count, self.length, ranks=ranks)

    def val_dataloader(self) -> list[Streams]:
        """Return the loaders of the learned text's opening, and of the validation part."""
        return [self._scored(self.learned[:_SAMPLE]), self._scored(self.heldout, held_out=True)]

    def test_dataloader(self) -> Streams:
        return self._scored(self.tested)

    def predict_dataloader(self) -> Streams:
        raise InputError('predict has no sequences to recall in running text; use recall CHECKPOINT "an opening".')

    def use_symbols(self, learned: Preprocessing) -> None:
        """Read the text from now on with the characters that a memory has learned, unless some were given."""
        if not self.known_characters:
            self.known_characters = learned.get("characters")
            vars(self).pop("_read", None)

    def keep_apart_from(self, history: History, learns: bool) -> History:
        """Refuse to score learned text as unseen, or to test on text that has chosen the memory's weights."""
        parts = self._read[1]
        learned = _with(listed(history.get("learned", {})), [parts["train"].item] * learns)
        validated = _with(listed(history.get("validated", {})), [parts["valid"].item] * learns)
        fix = "give each part a text of its own, and keep data.validation and data.test as they were"
        if learns and parts["valid"].item in learned:
            raise InputError(f"The memory would be validated on text that it learns, or has learned; {fix}.")
        if parts["test"].item in learned or parts["test"].item in validated:
            raise InputError(f"The memory would be tested on text that it has learned, or was validated on; {fix}.")
        if parts["valid"].item in learned and not self.test_path:
            raise InputError(f"The memory has learned the text of the validation part; {fix}.")
        self._check_unknown(learns)
        if parts["train"].item in learned:
            self._check_repeats()
        return history

    def history_after_fit(self, history: History) -> History:
        learned, validated = (
            _with(listed(spans), [self._read[1][name].item]).spans
            for name, spans in (("train", history.get("learned", {})), ("valid", history.get("validated", {})))
        )
        return history | History(learned=learned, validated=validated)

    def _check_unknown(self, learns: bool) -> None:
        """Tell of parts with many unknown characters. They all count as one, so they make a text look easy."""
        for name, part in self._read[1].items():
            share = np.count_nonzero(part.codes == len(self.characters) - 1) / len(part.codes)
            said = f"{share:.0%} of the characters of the {_WORDS[name]} are unknown to the memory"
            if learns and name == "train" and share > _MUCH:
                raise InputError(f"{said}; start a new run on this text, without --model.init_from.")
            if share > _SOME and (learns or name != "train"):
                warn(f"{said}, and count as one symbol.")

    def _check_repeats(self) -> None:
        """Refuse a held-out part whose passages are in the learned text too."""
        learned, parts = self.learned.tobytes(), self._read[1]
        for name in ("valid", "test"):
            if len(codes := parts[name].codes) < _PASSAGE:
                continue
            starts = np.linspace(0, len(codes) - _PASSAGE, _PASSAGES, dtype=np.int64)
            share = sum(codes[start : start + _PASSAGE].tobytes() in learned for start in starts) / _PASSAGES
            if share > _REPEATED:
                raise InputError(
                    f"About {share:.0%} of the {_WORDS[name]} repeats passages of the learned text, so it is not "
                    "unseen; remove the repeats, or give a folder with three different texts."
                )

    def _scored(self, codes: Codes, held_out: bool = False) -> Streams:
        count = min(_SCORED_STREAMS, max(len(codes) // _SCORED_STREAM, 1))
        return Streams(codes, len(self.characters), count, self.length, lead_in=_LEAD_IN, held_out=held_out)

    @cached_property
    def _read(self) -> tuple[str, dict[str, _Part]]:
        """The characters, and the three parts by the keys of `_NAMES`."""
        if not self.path:
            raise InputError("There is no text to learn; add --data.path with a text file, or a folder of three.")
        path = existing_path(self.path)
        files = _files_in(path) if path.is_dir() else {"train": path}
        text = read_running_text(files["train"])
        spans = {"train": (0, len(text))} if path.is_dir() else self._spans(len(text))
        characters = self.known_characters or characters_of(text, spans["train"][1])
        if not characters.endswith(UNKNOWN) or len(set(characters)) < len(characters):
            raise InputError(
                'characters is not a memory\'s list; give its preprocessing["characters"], or leave it out.'
            )
        parts = _parts_of(files.pop("train"), text, characters, spans)
        for name, file in (files | ({"test": existing_path(self.test_path)} if self.test_path else {})).items():
            text = read_running_text(file)
            parts |= _parts_of(file, text, characters, {name: (0, len(text))})
        return characters, parts

    def _spans(self, length: int) -> dict[str, tuple[int, int]]:
        validated, tested = (min(int(share * length), _MOST_HELD_OUT) for share in (self.validation, self.test))
        first, second = length - validated - tested, length - tested
        return {"train": (0, first), "valid": (first, second), "test": (second, length)}


def _parts_of(path: Path, text: str, characters: str, spans: dict[str, tuple[int, int]]) -> dict[str, _Part]:
    if (fewest := min(stop - start for start, stop in spans.values())) < _SHORTEST:
        raise InputError(
            f"{path} has {len(text):,} characters, which leaves {fewest} for a part that needs {_SHORTEST}; "
            "give a longer text."
        )
    digest, codes = hashlib.sha256(), to_codes(text, characters)
    for start in range(0, len(text), _BLOCK):
        digest.update(text[start : start + _BLOCK].encode(errors="surrogatepass"))
    source = f"text {digest.hexdigest()[:16]}"
    return {name: _Part(codes[start:stop], Item(source, start, stop)) for name, (start, stop) in spans.items()}


def _files_in(folder: Path) -> dict[str, Path]:
    """Find a folder's three files, by a word in each one's name."""
    files, found = sorted(one for one in folder.iterdir() if one.is_file() and not one.name.startswith(".")), {}
    for name, word in _NAMES.items():
        fitting = [one for one in files if re.search(rf"(?<![a-z])({word})(?![a-z])", one.name.lower())]
        if len(fitting := [one for one in fitting if one.name.lower() == f"{name}.txt"] or fitting) != 1:
            has = f"has {' and '.join(one.name for one in fitting)}" if fitting else f"has no {name}.txt"
            raise InputError(f"{folder} {has}; give a folder with one train.txt, valid.txt and test.txt, or one file.")
        found[name] = fitting[0]
    return found


def _with(items: Iterable[Item], more: Iterable[Item]) -> Items:
    return Items([*items, *more])
