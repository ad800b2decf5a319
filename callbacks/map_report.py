"""What a run on walks in a room reports: a baseline, the places and routes of its map, and their pictures."""

from typing import Any, NamedTuple

import lightning.pytorch as pl
import networkx as nx

from tpc_lightning.base.files import AnyPath
from tpc_lightning.base.seeds import generator
from tpc_lightning.datamodules import RoomDataModule
from tpc_lightning.models.maps.memory import MapTPC
from tpc_lightning.models.maps.places import route_between
from tpc_lightning.plots.writing import Drawing, write_image
from tpc_lightning.reading.walks import write_walk
from tpc_lightning.results.room_scores import RoomScores, bits_by_counting, score_in_room
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback
from .pictures import log_picture

FOLDER, WALK = "map", "map/walk.csv"


class _Map(NamedTuple):
    split: str
    graph: nx.MultiDiGraph
    in_room: RoomScores | None


class MapReport(RunCallback):
    """Scores a map on new walks, and at the end writes its graph, a route, its place fields and a walk to `map/`.

    Any memory gets `bits_counting`, a baseline. A `MapTPC` also gets `places`, the nodes of its graph, and in a known
    room `place_accuracy` and `shortest_routes`. It does nothing unless the data module is a `RoomDataModule`.
    """

    def __init__(self, folder: AnyPath | None = None) -> None:
        """Take the run's folder, which is by default the trainer's `default_root_dir`."""
        super().__init__(folder)
        self._latest: _Map | None = None

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._latest = None

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._score(trainer, module, "heldout", "heldout")

    def on_test_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._score(trainer, module, "test", "unseen")

    def on_finish(self, trainer: Any, module: MemoryModule) -> None:
        if self._latest is None:
            return
        data, folder = trainer.datamodule, self.folder(trainer)
        write_walk(folder / WALK, data.walks(self._latest.split)[0], data.table, data.room and data.room.cells)
        for name, picture in _pictures(self._latest, data).items():
            write_image(path := folder / FOLDER / f"{name}.png", picture)
            log_picture(trainer, f"learned/{name}", path)

    def _score(self, trainer: pl.Trainer, module: MemoryModule, prefix: str, split: str) -> None:
        data, memory, skip = getattr(trainer, "datamodule", None), module.memory, module.recall_options.cue_frames
        if not isinstance(data, RoomDataModule) or trainer.sanity_checking:
            return
        walks, sizes = data.walks(split), (len(data.table["views"]), len(data.table["moves"]))
        scores = {"bits_counting": bits_by_counting(data.walks("stored"), walks, *sizes, skip)}
        if isinstance(memory, MapTPC) and not memory.blank:
            graph, in_room = memory.graph(), None
            scores["places"] = len(graph)
            if data.room:
                random = generator(data.seed, "routes", split)
                in_room = score_in_room(memory, graph, data.room, data.walks("fields"), walks, skip, random)
                shortest = sum(route.is_shortest for route in in_room.routes) / len(in_room.routes)
                scores |= {"place_accuracy": in_room.accuracy, "shortest_routes": shortest}
            self._latest = _Map(split, graph, in_room)
        module.scores.update(scores := {f"{prefix}/{name}": float(value) for name, value in scores.items()})
        module.log_dict(scores, sync_dist=True)


def _pictures(latest: _Map, data: RoomDataModule) -> dict[str, Drawing]:
    """Draw the graph and the longest route: of those that were scored in a room, or else from the first node."""
    from tpc_lightning.plots.map_plots import draw_graph, draw_place_fields, draw_route  # matplotlib is slow to import

    graph, views, room = latest.graph, data.table["views"], data.room
    if room is None or latest.in_room is None:
        *_, farthest = nx.single_source_shortest_path_length(graph, 0)
        nodes = [0, *(node for _, node in route_between(graph, 0, farthest) or ())]
        return {"graph": draw_graph(graph, views), "route": draw_graph(graph, views, nodes)}
    fields, route = latest.in_room.fields, max(latest.in_room.routes, key=lambda one: room.distances[one[:2]])
    return {
        "graph": draw_graph(graph, views, places=room.cells[fields.nan_to_num().argmax(1).numpy()]),
        "place_fields": draw_place_fields(room, fields),
        "route": draw_route(room, route.cells, route.goal),
    }
