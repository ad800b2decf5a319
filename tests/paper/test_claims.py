"""Each claim holds on rows that are as the paper says, and fails once the models, or the order, are swapped."""

import pytest

from tpc_lightning.experiments.paper.aliasing import BLEND
from tpc_lightning.experiments.paper.catalogue import EXPERIMENTS
from tpc_lightning.experiments.paper.experiment import EXACT, MCAHN, TPC1, TPC2, Row

D1, D2, D3 = (f"AHN d={degree}" for degree in (1, 2, 3))


def table(xs, spread=()):
    def rows(curves):
        return [
            Row(name, x, y * (1 + seed * (0.5 if name in spread else 0.001)), seed)
            for name, ys in curves.items()
            for x, y in zip(xs, ys, strict=True)
            for seed in (0, 1)
        ]

    return rows


def swap(*cycle):
    """Gives each model the rows of the one before it."""
    names = dict(zip(cycle, [*cycle[1:], cycle[0]], strict=True))

    def swapped(row):
        model, comma, condition = row.series.partition(",")
        return row._replace(series=names.get(model, model) + comma + condition)

    return lambda rows: list(map(swapped, rows))


def backwards(rows):
    return [row._replace(x=-row.x) for row in rows]


def positions(correct, near, far):
    shares = {
        source: [correct[at] if at + 1 == source else near if abs(at + 1 - source) == 1 else far for at in range(4)]
        for source in range(5)
    }
    return table([1, 2, 3, 4])({f"{TPC2}, studied at {source}": ys for source, ys in shares.items()})


FORKS = table([2, 4])({TPC2: [0.01, 0.01], TPC1: [1, 1], MCAHN: [1, 1], BLEND: [1, 1]})
CASES = {
    "fig2a": (table([30, 60])({D1: [5, 9], TPC1: [30, 60], D2: [50, 200]}), [swap(D1, D2)]),
    "fig2b": (
        table([0, 0.9])({TPC1: [99, 95], EXACT: [99, 95], D1: [20, 3], D2: [500, 3], D3: [9000, 3]}),
        [swap(TPC1, D1), swap(EXACT, D2), swap(TPC1, D3)],
    ),
    "fig2c": (table([2, 3])({TPC1: [0, 0], D1: [0, 0.1], D2: [0, 0.1]}), [swap(TPC1, D1), swap(TPC1, D2)]),
    "fig3a": (table([4, 8])({TPC1: [1, 2], MCAHN: [3, 4]}), [swap(TPC1, MCAHN)]),
    "fig3b": (table([10, 20], [MCAHN])({TPC1: [1, 3], TPC2: [1, 3], MCAHN: [5, 5.5]}), [swap(TPC1, MCAHN)]),
    "fig4": (
        table([1])(
            {
                f"{model}, {data} on track": [y]
                for model, y in ((TPC1, 1), (MCAHN, 0.3))
                for data in ("MovingMNIST", "CIFAR10", "UCF101")
            }
        ),
        [swap(TPC1, MCAHN)],
    ),
    "fig5a": (table([2, 3, 4, 5])({TPC2: [1, 0.9, 0.2, 0.1]}), [backwards]),
    "fig5b": (positions([0.9, 0.6, 0.6, 0.8], 0.1, 0.01), [lambda rows: positions([0.6, 0.9, 0.8, 0.6], 0.01, 0.1)]),
    "fig6a": (FORKS, [swap(TPC1, TPC2), swap(MCAHN, TPC2)]),
    "fig6b": (
        table([8])(
            {f"{TPC1}, repeats": [9], f"{TPC1}, no repeats": [1], f"{TPC2}, repeats": [2], f"{TPC2}, no repeats": [1]}
        ),
        [swap(TPC1, TPC2)],
    ),
    "fig6c": (
        table([1, 2])({f"{TPC2}, frame 1": [1, 0], f"{TPC2}, frame 3": [0, 1]}),
        [lambda rows: [row._replace(y=1) for row in rows]],
    ),
    "fig6def": (table([16, 64])({f"{TPC2}, seen digits": [2, 1], f"{TPC2}, unseen letters": [4, 3]}), [backwards]),
    "sm_cifar": (
        table([8, 64])(
            {
                f"{TPC1}, online": [1, 1],
                f"{MCAHN}, online": [9, 9],
                f"{TPC1}, offline": [1, 99],
                f"{MCAHN}, offline": [9, 9],
            }
        ),
        [swap(TPC1, MCAHN)],
    ),
    "sm_online": (
        table([10])(
            {
                f"{MCAHN}, online": [1],
                f"{MCAHN}, offline": [5],
                **{f"{name}, {mode}": [2] for name in (TPC1, TPC2) for mode in ("online", "offline")},
            }
        ),
        [swap(TPC1, MCAHN)],
    ),
    "sm_aliased_video": (FORKS, [swap(TPC1, TPC2), swap(MCAHN, TPC2)]),
}


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_claim_can_hold_and_can_fail(name):
    (rows, changes), claims = CASES[name], EXPERIMENTS[name].claims
    assert all(claim.holds for claim in claims(rows))
    failed = {claim.claim for change in changes for claim in claims(change(rows)) if claim.holds is False}
    assert failed == {claim.claim for claim in claims(rows)}


@pytest.mark.parametrize(("name", "factor"), [("fig3b", 100), ("sm_online", 0.5)])
def test_two_layers_are_compared_with_the_others_on_their_own_seeds(name, factor):
    rows = [row for row in CASES[name][0] if not (row.seed and row.series.startswith(TPC2))]
    other_data = [row._replace(y=row.y * factor) if row.seed else row for row in rows]
    *_, claim = EXPERIMENTS[name].claims(rows)
    assert claim.holds and EXPERIMENTS[name].claims(other_data)[-1] == claim
