"""Cognitive maps: three rooms by credit and beside two rivals, and the order in which two trials' states separate."""

import math
from typing import Any

from matplotlib.figure import Figure

from tpc_lightning.experiments.paper.experiment import (
    Claim,
    Experiment,
    Measured,
    Point,
    Row,
    Run,
    Settings,
    average,
    means,
    samples,
    seeds,
    spell,
)
from tpc_lightning.plots.lines import COLOURS

from .fits import fit
from .medians import dots, median
from .two_cues import FAR, NEAR, OFF, WHOLE, run_two_cues

REPLAY, STEP, TPC, GRU, COUNTING = "MapTPC", "MapTPC step", "tPC 2-layer", "GRU", "counting"
#: Each room's number of cells.
ROOMS = {"aliased": 48, "empty": 48, "two": 87}
_KEYS = {REPLAY: "map", STEP: "step", TPC: "tpc", GRU: "gru"}
_RIVALS: dict[str, dict[str, Any]] = {
    TPC: {"model.memory": "TPC", "model.memory.hidden": [128], "model.memory.inference_steps": 20},
    GRU: {"model.memory": "RNN", "model.memory.hidden": [128], "model.updates": 50},
}
_MEASURES = {"bits": "test/bits", "places": "test/places", "routes": "test/shortest_routes"}
_BITS, _ROUTES, _LOST, _LEAD, _SEPARATE, _MOST, _AT_THE_END = 0.02, 0.95, 0.5, 0.02, 0.3, 0.7, 0.1


def series(model: str, room: str, measure: str = "bits") -> str:
    return f"{model}, {measure} in the room {room}"


def _measure(settings: Settings, run: Run) -> Measured:
    def point(model: str, room: str, seed: int, rate: float | None = None) -> Point:
        own: dict[str, Any] = {"data.room": room, "data.steps": settings["steps"]}
        if rate is None:
            own["model.credit"] = "step" if model == STEP else "replay"
        else:
            anneal = {"lr_scheduler": {"class_path": "LinearDecay"}, "model.converge": False}
            own |= _RIVALS[model] | anneal | {"model.rule": "adam", "model.lr": rate, "data.walks": settings["walks"]}
        return fit("room", own | {"trainer.max_epochs": settings["epochs"][_KEYS[model]]}, seed)

    rates = {model: settings["rates"][_KEYS[model]] for model in _RIVALS}
    tried = run(
        {(model, lr): point(model, "aliased", settings["tuning_seed"], lr) for model in rates for lr in rates[model]}
    )
    best = {model: min(own, key=lambda lr: tried[model, lr]["heldout/bits"]) for model, own in rates.items()}
    cases = [(model, room, seed) for model in (GRU, TPC, STEP, REPLAY) for room in ROOMS for seed in seeds(settings)]
    results = run({case: point(*case, best.get(case[0])) for case in cases})
    rows = [Row(f"{model}, rate", 0, rate, None) for model, rate in best.items()]
    for (model, room, seed), scores in results.items():
        rows += [
            Row(series(model, room, name), 0, scores[key], seed) for name, key in _MEASURES.items() if key in scores
        ]
        rows += [Row(series(COUNTING, room), 0, scores["test/bits_counting"], seed)] * (model == REPLAY)
    cues = dict(settings["two_cues"])
    for seed, result in run({at: Point(run_two_cues, cues | {"seed": at}) for at in range(cues.pop("seeds"))}).items():
        rows += [
            Row(region, at, value, seed)
            for region, own in result["curves"].items()
            for at, value in list(enumerate(own, 1))[1::2]
        ]
    return Measured(rows)


def _plot(measured: Measured, figure: Figure) -> None:
    figure.set_size_inches(11, 6.5)
    *by_room, routes, cues, order = figure.subplots(2, 3).flat
    for axis, room in zip(by_room, ROOMS, strict=True):
        labels = {series(model, room): model.replace(" ", "\n") for model in (REPLAY, STEP, TPC, GRU, COUNTING)}
        dots(axis, measured.rows, labels, yscale="log", ylabel="bits a step of a new walk", title=f"The room {room}")
    credits = {REPLAY: "replay", STEP: "step"}
    labels = {series(model, room, "routes"): f"{room}\n{name}" for model, name in credits.items() for room in ROOMS}
    dots(routes, measured.rows, labels, ylabel="share of shortest routes", title="Planning, by credit")
    for region, colour in zip((OFF, FAR, NEAR), COLOURS, strict=False):
        cues.plot(*zip(*means(measured.rows, region).items(), strict=True), color=colour, label=region)
    cues.axhline(_SEPARATE, color="0.6", lw=0.8, ls=":")
    cues.set(xlabel="lessons", ylabel="mean correlation of the two trials' states", title="Two cues")
    cues.legend(frameon=False, fontsize=8)
    times = [Row(region, 0, at, None) for region in (OFF, FAR, NEAR) for at in separations(measured.rows, region)]
    labels = {region: region.replace("the ", "the\n") for region in (OFF, FAR, NEAR)}
    dots(order, times, labels, ylabel=f"lessons until it falls to {_SEPARATE}", title="The order of separation")


def separations(rows: list[Row], region: str) -> list[float]:
    """Return when each seed's correlation in a region first falls to the threshold, or infinity if it never does."""
    found = []
    for seed in sorted({row.seed or 0 for row in rows if row.series == region}):
        curve = sorted((row.x, row.y) for row in rows if row.series == region and row.seed == seed)
        at = next((at for at, (_, value) in enumerate(curve) if value <= _SEPARATE), None)
        if at:
            (start, above), (stop, below) = curve[at - 1 : at + 1]
            found.append(start + (stop - start) * (above - _SEPARATE) / (above - below))
        else:
            found.append(math.inf if at is None else curve[0][0])
    return found


def _claims(rows: list[Row]) -> list[Claim]:
    def values(model: str, room: str, measure: str = "bits") -> list[float]:
        return samples(rows, series(model, room, measure)).get(0, [math.nan])

    def in_rooms(text: str, holds: Any, model: str, measure: str, rooms: Any = ROOMS) -> Claim:
        found = {room: values(model, room, measure) for room in rooms}
        spelled = "; ".join(f"{room}: {', '.join(f'{one:.3g}' for one in own)}" for room, own in found.items())
        return Claim(text, all(holds(one, room) for room, own in found.items() for one in own), spelled)

    def beats(rival: str) -> Claim:
        text = f"In each room, {rival} needs over {_LEAD} bits more than MapTPC"
        return in_rooms(text, lambda bits, room: bits > average(values(REPLAY, room)) + _LEAD, rival, "bits")

    def earlier(text: str, first: str, *later: str) -> Claim:
        wins = [own < min(others) for own, *others in zip(*(times[one] for one in (first, *later)), strict=True)]
        medians = ", ".join(f"{one} {median(times[one]):.3g}" for one in (first, *later))
        return Claim(text, average(wins) >= _MOST, f"{sum(wins)} of {len(wins)} seeds; median lessons: {medians}")

    times = {region: separations(rows, region) for region in (OFF, FAR, NEAR)}
    ends, single = dict(list(means(rows, WHOLE).items())[-1:]), ["aliased", "empty"]
    separate = [max(each) < math.inf for each in zip(*times.values(), strict=True)]
    return [
        in_rooms(f"MapTPC needs at most {_BITS} bits a step", lambda bits, _: bits <= _BITS, REPLAY, "bits"),
        in_rooms("Its graph has one node for each cell", lambda nodes, room: nodes == ROOMS[room], REPLAY, "places"),
        in_rooms(
            f"In one room, {_ROUTES:.0%} of its routes are shortest",
            lambda x, _: x >= _ROUTES,
            REPLAY,
            "routes",
            single,
        ),
        in_rooms("So are those from one room into another", lambda x, _: x >= _ROUTES, REPLAY, "routes", ["two"]),
        in_rooms(f"Under the credit step, under {_LOST:.0%} are", lambda x, _: x < _LOST, STEP, "routes"),
        beats(TPC),
        beats(GRU),
        Claim(
            f"With two cues, all three regions separate in {_MOST:.0%} of the seeds",
            average(separate) >= _MOST,
            f"{sum(separate)} of {len(separate)} seeds",
        ),
        earlier("As in mice, states off the diagonal separate first", OFF, FAR, NEAR),
        earlier("As in mice, those before the far reward separate before those before the near one", FAR, NEAR),
        Claim(
            f"At the end, the mean correlation is below {_AT_THE_END}",
            average(ends.values()) < _AT_THE_END,
            spell(ends),
        ),
    ]


MAPS = Experiment("Cognitive maps", _measure, _plot, _claims, "Dots are seeds, bars their medians, and lines means")
