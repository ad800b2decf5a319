"""Maps of rooms: their graphs and routes, from Python and from the commands."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import tpc_lightning as tpc
from tests.maps.typed_rooms import typed
from tests.runs import history, last_checkpoint, metrics, only_run, wandb_rows
from tpc_lightning.datamodules import RoomDataModule
from tpc_lightning.models.maps.places import _places, chance_of, route_between
from tpc_lightning.reading.rooms import MOVES
from tpc_lightning.results.room_scores import bits_by_counting, score_in_room

ROOM = "abab\nb#aa\nabba\n"
SMALL = ["--config=room", "--data.path=room.txt", "--data.steps=6000", "--model.memory.hidden=60"]


def learned(data, hidden=60, **learning):
    memory = tpc.MapTPC(data.frame_shape, hidden, controls=len(data.table["moves"]), likelihood="categorical", seed=1)
    tpc.memorize(memory, data.stored, controls=data.stored_controls, **learning)
    return memory


def scores(memory, data):
    walks = data.walks("fields"), data.walks("heldout")
    found = score_in_room(memory, memory.graph(), data.room, *walks, 50, torch.Generator().manual_seed(0))
    return found.accuracy, sum(route.is_shortest for route in found.routes)


def states_and_cells(memory, data, walk=0):
    states = tpc.trace(memory, data.heldout[walk], controls=data.load_validation_controls()[walk]).activities[0][0]
    return states, data.room.cells[data.walks("heldout")[walk].cells]


def after(cell, move, lines):
    row, column = np.add(cell, list(MOVES.values())[move])
    is_free = 0 <= row < len(lines) and 0 <= column < len(lines[row]) and lines[row][column] != "#"
    return (int(row), int(column)) if is_free else tuple(map(int, cell))


def true_graph(text):
    lines, graph = text.split(), nx.MultiDiGraph()
    for cell in ((r, c) for r, line in enumerate(lines) for c, mark in enumerate(line) if mark != "#"):
        graph.add_node(cell, view=ord(lines[cell[0]][cell[1]]) - ord("a"))
        graph.add_edges_from((cell, after(cell, move, lines), move, {}) for move in range(4))
    return graph


def test_the_graph_is_the_room_and_plans_are_its_shortest_routes():
    memory, truth = learned(data := typed(ROOM)), true_graph(ROOM)
    assert nx.is_isomorphic(
        memory.graph(), truth, lambda a, b: a["frame"].argmax() == b["view"], lambda a, b: a.keys() == b.keys()
    )
    states, cells = states_and_cells(memory, data)
    for start, goal in torch.randint(50, len(states), (20, 2)).tolist():
        cell, moves = tuple(cells[start]), tpc.plan(memory, states[start], states[goal])
        assert len(moves) == nx.shortest_path_length(truth, cell, tuple(cells[goal]))
        for move in moves:
            cell = after(cell, move, ROOM.split())
        assert cell == tuple(cells[goal])
    assert scores(memory, data) == (1, 100)


def test_credit_of_one_step_finds_no_map():
    accuracy, shortest = scores(learned(data := typed(ROOM), credit="step"), data)
    assert accuracy < 0.8 and shortest < 60


def test_a_sampled_replay_is_a_possible_walk():
    memory = learned(data := typed(ROOM))
    views, moves = data.heldout[0, :1500], data.load_validation_controls()[0, :1500]
    assert torch.equal(tpc.recall(memory, views, cue_frames=50, controls=moves, sample=True).frames, views)


def test_the_place_is_known_though_views_are_replaced():
    memory = learned(data := typed("abca\ncbba\naccb", noise=0.2, steps=15_000))
    wrong = data.walks("stored")[0].views != data.room.seen[data.walks("stored")[0].cells]
    assert wrong.mean() == pytest.approx(0.2 * 2 / 3, abs=0.01) and scores(memory, data)[0] > 0.98


def test_rooms_are_joined_where_they_overlap_and_only_there():
    memory = learned(data := RoomDataModule(room="two", size=(4, 5), symbols=26, steps=8000, seed=1), 150)
    assert len(memory.graph()) == 2 * 20 - 9 and scores(memory, data) == (1, 100)
    memory = learned(data := typed("abc\ndea\n\naed\ncfb"))
    (here, _), (there, _) = (states_and_cells(memory, data, walk) for walk in (0, 1))
    assert len(memory.graph()) == 12 and tpc.plan(memory, here[60], there[60]) is None


def test_a_place_that_is_seldom_entered_stays_and_an_untried_move_is_not_planned():
    ring, detour = [(at, 0) for at in range(4)], [(0, 0), (4, 1), (1, 0), (2, 0), (3, 0)]
    steps = torch.tensor([step for lap in range(600) for step in (ring if lap % 50 else detour)])
    views, moves = torch.eye(5)[steps[:, 0]], torch.eye(2)[steps[:, 1]]
    tpc.memorize(memory := tpc.MapTPC((5,), 20, controls=2, likelihood="categorical", seed=1), views, controls=moves)
    states = tpc.trace(memory, views, controls=moves, smooth=True).activities[0][0]
    assert len(memory.graph()) == 5 and tpc.plan(memory, states[2], states[1]) == [0, 0, 0, 1]


def test_learning_searches_anew_on_other_data():
    module = tpc.MemoryModule(tpc.MapTPC((4,), 30, likelihood="categorical", seed=1))
    for order in [0, 1, 2, 3], [0, 2, 1, 3]:
        batch = module.memory.batch_of(torch.eye(4)[order * 100])
        for _ in range(60):
            [energy] = module.learner.step(batch)
            if module.learner.has_settled:
                break
        assert module.learner.has_settled and energy < 0.1


@pytest.mark.slow
def test_a_corridor_whose_stretches_look_alike_is_regrown(monkeypatch):
    data = typed("abbabaabbbabaababbaababba", steps=50_000)
    assert scores(learned(data, 280), data)[1] >= 95
    monkeypatch.setattr("tpc_lightning.models.maps.learner._SEARCHES", 1)
    with pytest.warns(tpc.Caution, match="unsure where"):
        assert scores(learned(data, 280), data)[1] < 60


def test_the_baseline_counts_views_after_a_view_and_a_move():
    data = typed("ab")  # each view and move have one successor
    assert bits_by_counting(data.walks("stored"), data.walks("heldout"), 2, 4, 1) < 0.002
    data = typed("ab", noise=1)
    assert bits_by_counting(data.walks("stored"), data.walks("heldout"), 2, 4, 1) == pytest.approx(1, abs=0.005)


@pytest.mark.plots
def test_a_run_maps_a_typed_room_and_plans_in_it(command, monkeypatch):
    typed(ROOM)
    assert "places in the map       11" in command("fit", *SMALL).out
    assert metrics()["test/bits"] < 0.02 < 0.5 < metrics()["test/bits_counting"] and metrics()["epoch"] < 50
    assert metrics()["test/shortest_routes"] == metrics()["test/place_accuracy"] == 1
    logged = {key.partition(".")[0] for row in wandb_rows() for key in row}
    assert {"learned/graph", "learned/place_fields", "learned/route", "heldout/places"} <= logged
    cells = pd.read_csv(walk := only_run() / "map" / "walk.csv")[["row", "column"]].to_numpy()
    goal = int(np.abs(cells - cells[0]).sum(1).argmax())
    [moves] = re.findall(r": (.*)\n", command("plan", last_checkpoint(), walk, 0, goal).out)
    cell = cells[0]
    for move in moves.split():
        cell = after(cell, list(MOVES).index(move), ROOM.split())
    assert cell == tuple(cells[goal])
    for chance, is_said in (0.96, False), (0.94, True):
        monkeypatch.setattr("tpc_lightning.models.maps.places.chance_of", lambda *_, chance=chance: chance)
        assert (f"probability of {chance}" in command("plan", last_checkpoint(), walk, 0, goal).out) == is_said
    assert "no frame 5000" in command("plan", last_checkpoint(), walk, 0, 5000, status=2).err
    assert "surprise of 4950" in command("trace", last_checkpoint(), walk, "--smooth", "--skip=50").out
    command("test", "--ckpt_path", last_checkpoint(), "--data.path", walk, "--trainer.default_root_dir=own")
    assert metrics("own")["test/bits"] < 0.02
    pd.read_csv(walk).assign(view=lambda rows: rows["view"][::-1].to_numpy()).to_csv("other.csv")
    assert "no walk in this map" in command("plan", last_checkpoint(), "other.csv", 60, 70, status=2).err
    assert "set model.converge to false" in command("fit", "--ckpt_path", last_checkpoint()).err


@pytest.mark.slow
def test_a_resumed_run_settles_where_an_unbroken_one_does(command):
    typed(ROOM)
    command("fit", *SMALL, "--trainer.default_root_dir=whole")
    command("fit", *SMALL, "--trainer.max_epochs", metrics("whole")["epoch"] - 2)
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=200", "--model.converge=true")
    assert history()[-1]["epoch"] == metrics("whole")["epoch"]
    weights = (tpc.load(last_checkpoint(folder)).network.state_dict() for folder in ("runs", "whole"))
    torch.testing.assert_close(*weights, atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("room", ["aliased", "empty"])
def test_the_defaults_learn_a_published_room(command, room):
    command("fit", "--config=room", f"--data.room={room}")
    assert metrics()["test/bits"] < 0.02 and metrics()["test/places"] == 48 and metrics()["test/shortest_routes"] > 0.95


def test_a_stray_unit_does_not_split_a_ring_of_twin_units():
    """Two rings of units stand for the same 30 places. One step of the second leads to a unit that is seldom used."""
    looks, counts = torch.tensor([*range(30), *range(30), 1]), torch.zeros(2, 61, 61)
    for unit in range(60):
        counts[0, unit, unit // 30 * 30 + (unit + 1) % 30] = counts[1, unit, unit] = 500
    counts[0, 30, 31], counts[0, 30, 60], counts[0, 60, 9] = 0, 8, 8
    places = _places(looks, counts, counts.sum((0, 2)), 2)
    assert torch.equal(places[:30], places[30:60]) and len(places.unique()) == 31


def test_a_routes_chance_is_that_of_all_ways_to_its_goal():
    graph = nx.MultiDiGraph()
    for source, target, move, chance in (0, 1, 0, 0.8), (0, 1, 1, 0.3), (1, 2, 1, 0.5), (0, 2, 2, 0.1):
        graph.add_edge(source, target, move, probability=chance)
    assert (route := route_between(graph, 0, 2)) == [(0, 1), (1, 2)]
    assert chance_of(graph, 0, route) == pytest.approx(0.4)
    graph.add_edge(0, 3, 0, probability=0.2)
    graph.add_edge(3, 2, 1, probability=1.0)
    assert chance_of(graph, 0, route) == pytest.approx(0.6)
