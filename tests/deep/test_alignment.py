"""How nearly local signals are backpropagation's."""

import copy

import pytest
import torch

import tpc_lightning as tpc
from tests.deep import oracle

FRAMES = torch.rand(12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def deep(**settings):
    network = tpc.DeepTPC((3,), 5, 3, 1, likelihood="bernoulli", seed=0, **settings).double()
    tpc.memorize(network, FRAMES, 2)
    return network


@pytest.mark.parametrize("credit", ["step", "traces"])
def test_the_cosines_are_those_of_the_written_out_gradients(credit):
    network = deep(inference_steps=3)
    before = copy.deepcopy(network.state_dict())
    cosines, sums = tpc.alignment(network, FRAMES, credit=credit), {}
    for one in (credit, "bptt"):
        sums[one] = oracle.run(copy.deepcopy(network), FRAMES, one)[0]
    for name, own in {"input": "inputs", "gate.1": "layers.1.entry", "layer.2.mix": "layers.2.mix"}.items():
        local, true = (torch.cat([one[f"{own}.weight"].flatten(), one[f"{own}.bias"]]) for one in sums.values())
        assert cosines[name] == pytest.approx(float(torch.cosine_similarity(local, true, 0)), abs=1e-9)
        assert cosines[name] < 0.9999
    assert len(cosines) == 17
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)


def test_one_step_of_inference_is_backpropagation_in_the_lowest_layer():
    cosines = tpc.alignment(deep(), FRAMES)
    assert [cosines[name] for name in ("readout.0", "layer.0.exit", "gate.0")] == pytest.approx([1, 1, 1], abs=1e-12)


def test_leaky_layers_leave_backpropagation_as_inference_grows_strong():
    def least(steps, rate, credit="traces"):
        network = tpc.TPC((3,), [8], "tanh", steps, rate, feedback=True, recurrence="leaky", seed=0).double()
        return min(tpc.alignment(network, FRAMES, credit=credit).values())

    assert max(least(50, 0.2), least(1, 1e-4, "step")) < 0.999 < 0.99999 < least(1, 1e-4)


def test_a_memory_with_no_inference_is_refused():
    with pytest.raises(tpc.InputError, match="give one DeepTPC"):
        tpc.alignment(tpc.TPC((3,)), FRAMES)
