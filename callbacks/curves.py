"""The picture of a run's metrics by epoch."""

from collections.abc import Sequence
from itertools import groupby, product

from matplotlib.figure import Figure

from tpc_lightning.plots.lines import Curve, Panel, draw_panels, rounding_floor
from tpc_lightning.training.metric_names import BESIDE, is_built_in, is_test_metric
from tpc_lightning.training.module import MemoryModule

_MOST_OTHERS = 4


def draw_run_curves(
    rows: Sequence[dict[str, float]], energy: Sequence[Sequence[float]], module: MemoryModule
) -> Figure:
    """Draw the energy, each kind of recall beside its baselines, any nll and forecasts, and the user's metrics."""
    names = [name for name in dict.fromkeys(name for row in rows for name in row) if not is_test_metric(name)]

    def curves(chosen: Sequence[str]) -> dict[str, Curve]:
        having = {name: [row for row in rows if name in row] for name in chosen}
        return {name: (_epochs(own), [row[name] for row in own]) for name, own in having.items()}

    best, panels = module.progress.best, []
    mark = best.epoch if best else None
    if len(energy) > 1:
        by_pass = [passes + 1 for passes, _ in energy], [value for _, value in energy]
        on_log_scale = not any(value < 0 for value in by_pass[1])  # a likelihood's energy may be negative
        panels.append(Panel({"": by_pass}, "pass over a batch", "energy", 0, on_log_scale, by_pass[0][-1] > 101))
    floor = rounding_floor(module.score("val/mse_copy"), module.memory.dtype)
    for split, (mode, baselines) in product(("val", "heldout"), BESIDE.items()):  # their scales may lie far apart
        starts = [f"{split}/mse_{guess}" for guess in (mode, *baselines)]
        errors = [name for start in starts for name in names if name.startswith(start) and is_built_in(name)]
        panels.append(Panel(curves(errors), "epoch", f"{mode} MSE", floor, mark=mark))
    for name in (name for name in names if "/nll" in name and is_built_in(name)):
        panels.append(Panel(curves([name]), "epoch", "nats a frame", is_error=False, mark=mark))
    if "heldout/bits_ngram" in names:
        bits = curves(["heldout/bits", "heldout/bits_ngram"])
        panels.append(Panel(bits, "epoch", "bits a character", is_error=False, mark=mark))
    forecasts = [name for name in names if name.removeprefix("heldout/nmse_").isdigit()]
    panels.append(Panel(curves(forecasts), "epoch", "NMSE on the validation part", mark=mark))
    others = sorted((name for name in names if not is_built_in(name)), key=lambda name: not best or name != best.metric)
    panels += [Panel(curves([name]), "epoch", "", is_error=False, mark=mark) for name in others[:_MOST_OTHERS]]
    return draw_panels([panel for panel in panels if panel.curves])


def _epochs(rows: Sequence[dict[str, float]]) -> list[float]:
    """Return each row's epoch. Several validations within one are spread over it."""
    counts = [(epoch, len(list(own))) for epoch, own in groupby(row["epoch"] for row in rows)]
    return [epoch - later / count for epoch, count in counts for later in reversed(range(count))]
