"""Running an experiment's points on workers, and caching each result, so that an interrupted call can resume."""

import hashlib
import json
import time
from collections.abc import Iterator
from concurrent.futures import as_completed
from multiprocessing.context import BaseContext
from pathlib import Path
from typing import Any

from tpc_lightning.base.console import progress_bar
from tpc_lightning.base.tensor_files import load_tensors
from tpc_lightning.experiments.workers import worker_pool
from tpc_lightning.results.checkpoints import write

from .experiment import Point
from .trials import content_of

#: Raise it with any change that alters a point's result by more than rounding.
MATHS_VERSION = 1


class Runner:
    """Computes points, and caches each result in `folder` under a hash of what was asked, so that figures share it.

    Attributes:
        label: What the progress bar says.
        seconds: What the points of the calls so far took to compute, whenever that was.
    """

    def __init__(self, folder: Path, workers: int, context: BaseContext | None) -> None:
        self.folder, self.workers, self.context = folder, workers, context
        self.label, self.seconds = "", 0.0
        self._contents: dict[str, list[str]] = {}

    def __call__(self, points: dict[Any, Point]) -> dict[Any, dict[str, Any]]:
        paths = {key: self._path(point) for key, point in points.items()}
        # Experiments list their largest points last; starting on those keeps the workers busy to the end.
        missing = {paths[key]: points[key] for key in reversed(points) if _kept(paths[key]) is None}
        total = len(set(paths.values()))
        with progress_bar() as bar:
            task = bar.add_task(self.label, total=total, completed=total - len(missing), note="")
            for _ in self._compute_all(missing):
                bar.advance(task)
        results = {path: _kept(path) or {} for path in set(paths.values())}
        self.seconds += sum(result["seconds"] for result in results.values())
        return {key: results[path] for key, path in paths.items()}

    def _compute_all(self, points: dict[Path, Point]) -> Iterator[None]:
        if self.context is None or len(points) < 2:
            yield from map(_compute, points.values(), points)
            return
        with worker_pool(min(self.workers, len(points)), self.context) as pool:
            for future in as_completed([pool.submit(_compute, point, path) for path, point in points.items()]):
                yield future.result()

    def _path(self, point: Point) -> Path:
        arguments = point.arguments
        if "data" in arguments:  # by its content, wherever it lies and however it was asked for
            wanted = arguments["data"], arguments["seed"], arguments.get("unseen", False)
            if (name := json.dumps(wanted)) not in self._contents:
                self._contents[name] = content_of(*wanted)
            arguments = arguments | {"data": self._contents[name]}
        asked = json.dumps([MATHS_VERSION, point.function.__name__, arguments], sort_keys=True)
        return self.folder / f"{hashlib.sha256(asked.encode()).hexdigest()[:20]}.pt"


def _compute(point: Point, path: Path) -> None:
    started = time.monotonic()
    result = point.function(**point.arguments)
    write(result | {"seconds": time.monotonic() - started}, path)


def _kept(path: Path) -> dict[str, Any] | None:
    try:
        result: dict[str, Any] = load_tensors(path)
    except Exception:  # whether it is missing or damaged, it is computed again
        return None
    return result
