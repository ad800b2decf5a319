"""A deep network whose weights are shared across places, against the same network in torch's convolutions."""

import copy

import pytest
import torch
from torch.nn import functional

import tpc_lightning as tpc
from tests.deep.oracle import affine, norm
from tests.parts.own_parts import MeanAndSpread

SHAPE, SIDE = (3, 7, 10), 3


def top_of(network, recent):
    last, earlier = recent
    second = (last - earlier) * (12 / 210) ** 0.5 if network.predicts_change else earlier * network.input_scale
    planes = functional.pad(torch.cat([last * network.input_scale, second]), (0, 2, 0, 2))
    patches = functional.pixel_unshuffle(planes, SIDE)
    kernel = network.inputs.weight.unflatten(1, (3, 3, -1)).permute(0, 3, 1, 2)
    top = functional.conv2d(patches, kernel, network.inputs.bias + network.inputs.offset, padding=1)
    return top.permute(1, 2, 0) + network.inputs.place


def written_out(network, clip, credit, rollout_after):
    """The clip's energy, through which autograd gives the credit of one step of inference."""
    states, recent, energy = [torch.zeros(()).double()] * network.depth, [0 * clip[0]] * network.context, 0
    for time, frame in enumerate(clip):
        z = top_of(network, recent)
        for level, layer in reversed(list(enumerate(network.layers))):
            u, before = norm(layer.wide(z.permute(2, 0, 1)).permute(1, 2, 0)), states[level]

            def moved(drives, before):
                gate, candidate = drives.chunk(2, -1)
                return before + gate.sigmoid() * (candidate - before)

            state = states[level] = moved(affine(layer.entry, u), before if credit == "bptt" else before.detach())
            if credit == "traces":  # the earlier frames reach only the gates' own weights
                states[level] = moved(affine(layer.entry, u.detach()), before)
                state = state + states[level] - moved(affine(layer.entry, u.detach()), before.detach())
            mixed = z + layer.exit(state * functional.silu(layer.mix(u)))
            z = mixed + layer.contract(layer.expand(norm(layer.near(mixed.permute(2, 0, 1)).permute(1, 2, 0))).relu())
        output = functional.pixel_shuffle(affine(network.readout, norm(z)).permute(2, 0, 1), SIDE)[:, :7, :10]
        output = output + recent[0] * network.predicts_change
        energy = energy + network.likelihood.energy(frame, output).sum()
        recent = [frame if time < rollout_after else network.likelihood.mean(output).detach(), *recent[:-1]]
    return energy


@pytest.mark.parametrize(
    ("credit", "length", "settings"),
    [
        *((credit, 99, {"likelihood": "bernoulli"}) for credit in ("step", "traces", "bptt")),
        *(("traces", length, {"predicts_change": True}) for length in (1, 2, 4)),
    ],
)
def test_the_changes_are_those_of_the_written_out_network(credit, length, settings, monkeypatch):
    monkeypatch.setattr(tpc.DeepTPC, "_chunk_length", lambda *_: length)
    network = tpc.DeepTPC(SHAPE, 4, 2, 2, patch=SIDE, inference_rate=1.0, **settings).double()
    tpc.memorize(network, clips := [torch.rand(time, *SHAPE).double() for time in (6, 4)], 2)
    start, units = copy.deepcopy(network).requires_grad_(), network.encode(network.batch_of(clips)).sequences()
    wanted = torch.autograd.grad(sum(written_out(start, one, credit, 3) for one in units), list(start.parameters()))
    tpc.memorize(network, clips, 1, "hebbian", 1.0, updates="sequence", credit=credit, rollout_after=3)
    for (name, before), after, grad in zip(start.named_parameters(), network.parameters(), wanted, strict=True):
        assert grad.abs().max() > 1e-6, name
        torch.testing.assert_close(before - after, grad / 10, rtol=0, atol=1e-11, msg=name)


def test_inference_lowers_each_frames_energy_with_any_number_of_outputs():
    network = tpc.DeepTPC(SHAPE, 4, patch=SIDE, likelihood=MeanAndSpread(), inference_steps=5)
    tpc.memorize(network, clip := torch.rand(4, *SHAPE), 1)
    energy = tpc.trace(network, clip, by_step=True).step_energy.sum(-1)
    assert (energy.diff(dim=-1) <= 1e-4).all() and (energy[..., -1] < energy[..., 0]).all()


def test_a_network_that_predicts_the_change_starts_by_copying():
    network, clip = tpc.DeepTPC(SHAPE, 4, patch=SIDE, predicts_change=True), torch.rand(4, *SHAPE)
    tpc.memorize(network, clip, 0)
    torch.testing.assert_close(tpc.recall(network, clip, "online").frames[1:], clip[:-1])


@pytest.mark.parametrize(("shape", "fix"), [((9,), "leave patch out"), ((8, 8, 3), "put the channels first")])
def test_patches_need_pictures(shape, fix):
    with pytest.raises(tpc.InputError, match=fix):
        tpc.DeepTPC(shape, patch=2)
