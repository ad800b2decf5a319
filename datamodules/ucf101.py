"""UCF101 (Soomro, Zamir and Shah, 2012): clips of human actions. Only the chosen ones are opened."""

import re
from pathlib import Path
from typing import Any

import torch

from tpc_lightning.base.errors import check_count
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.history import Item
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.reading import read_sequence

from .batches import Loaded
from .drawn import DrawnDataModule
from .sources import MissingDataError
from .splits import Split
from .transforms import stack_if_equal


class UCF101DataModule(DrawnDataModule):
    """UCF101 clips, by class or name. Unseen ones are from other videos, of the same classes where there are enough."""

    def __init__(
        self,
        root: str = "data",
        *,
        classes: list[str] | str | None = "CliffDiving",
        clips: list[str] | str | None = None,
        sequences: int = 1,
        length: int | None = 10,
        resolution: int | None = 64,
        start: int = 0,
        stride: int = 1,
        **options: Any,
    ) -> None:
        """
        Args:
            root: The folder that holds UCF-101/CLASS/*.avi.
            classes: The classes to draw clips from, or null for all.
            clips: Clips by name, such as v_CliffDiving_g17_c05. They replace classes and sequences.
            sequences: How many clips to draw.
            length: Frames of each clip, or null for all.
            resolution: The side of a frame, or null for the clips' own 240 x 320.
            start: The first frame to take.
            stride: Take every this many frames.
        """
        super().__init__(**options)
        self.root, self.start, self.stride = root, start, stride
        self.classes, self.clips = ([names] if isinstance(names, str) else names or [] for names in (classes, clips))
        self.sequences = check_count("data.sequences", sequences)
        self.sequences = len(self.clips) or self.sequences
        self.length = None if length is None else check_count("data.length", length, 2)
        self.resolution = None if resolution is None else check_count("data.resolution", resolution)

    @property
    def preprocessing(self) -> Preprocessing:
        return super().preprocessing | {"length": self.length, "start": self.start, "stride": self.stride}

    def draw(self, split: Split, count: int, random: torch.Generator) -> Loaded:
        folder = Path(self.root).expanduser() / "UCF-101"
        present = sorted(path for path in folder.glob("*/[!.]*") if path.suffix.lower() == ".avi")
        if not present:
            raise MissingDataError(
                f"UCF101 is missing: there are no clips in {folder.absolute()}.\nDownload UCF101.rar from "
                "https://www.crcv.ucf.edu/data/UCF101.php and unpack it in the data root, or set the root to a "
                "folder that has it."
            )
        chosen = self._choose(present, folder)
        if split != "stored":
            taken, classes = self._splits.taken(split), {path.parent for path in chosen}
            others = [path for path in present if video_of(path) not in taken]
            alike, fewest = [path for path in others if path.parent in classes], self._fewest(split)
            pool = alike if len(alike) >= (fewest or count) else others
            chosen = self._draw_clips(
                split, count, pool, random, "The pool of UCF101 clips from other videos", "add clips"
            )
        return stack_if_equal(
            [
                read_sequence(path, self.length, self.resolution, start=self.start, stride=self.stride, channels=3)
                for path in chosen
            ]
        )

    def _choose(self, present: list[Path], folder: Path) -> list[Path]:
        if self.clips:
            by_name = {path.stem: path for path in present}
            if missing := [name for name in self.clips if Path(name).stem not in by_name]:
                raise MissingDataError(
                    f"{folder} has no clip {missing[0]}; give one that it has, such as {present[0].stem}."
                )
            named = [by_name[Path(name).stem] for name in self.clips]
            self._splits.note("stored", map(video_of, named))
            return named
        # The folder names the class: the clips' own names spell some classes otherwise.
        classes = sorted({path.parent.name for path in present})
        if missing := [name for name in self.classes if name not in classes]:
            raise MissingDataError(
                f"{folder} has no class {missing[0]}; set data.classes to one such as {', '.join(classes[:6])}."
            )
        pool = [path for path in present if path.parent.name in (self.classes or classes)]
        order = generator(self.seed, "clips")
        return self._draw_clips(
            "stored", self.sequences, pool, order, "The pool of UCF101 clips", "add to data.classes"
        )

    def _draw_clips(
        self, split: Split, count: int, pool: list[Path], random: torch.Generator, what: str, fix: str
    ) -> list[Path]:
        def item_at(place: int) -> Item:
            return video_of(pool[place])

        places, fewest = range(len(pool)), self._fewest(split)
        return [
            pool[at]
            for at in self._splits.draw(split, count, places, random, item_at, what=what, fix=fix, at_least=fewest)
        ]


def video_of(clip: Path) -> Item:
    """Return the item of a clip's source video. The clips with one group number are cut from one video."""
    return Item("UCF101 " + re.sub(r"(_g\d+)_c\d+$", r"\1", clip.stem))
