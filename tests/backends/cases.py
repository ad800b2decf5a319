"""Holding a backend to the reference, which runs in float64 on the CPU."""

import copy
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch

import tpc_lightning as tpc
from tpc_lightning.kernels.cpu.compiling import Kernel

RATES = {"hebbian": 0.01, "normalized": 0.03, "adam": 1e-3}


@contextmanager
def kernel_calls():
    """Gives a list that grows by "numba" or "triton" with each call of compiled code, whatever a path claims."""
    calls = []

    def noting(kind, original):
        return lambda *args, **options: calls.append(kind) or original(*args, **options)

    with mock.patch.object(Kernel, "__call__", noting("numba", Kernel.__call__)), ExitStack() as stack:
        if launching := sys.modules.get("tpc_lightning.kernels.triton.launching"):
            stack.enter_context(mock.patch.object(launching, "launch", noting("triton", launching.launch)))
        yield calls


def kernels_of(path):
    names = set(path.split("+"))
    return {"triton"} if "triton" in names else {"numba"} if names & {"rows", "span", "lanes"} else set()


def random_sequences(lengths, pixels):
    sequences = [torch.rand(length, pixels) for length in lengths]
    for sequence in sequences:
        sequence[:, pixels // 2] = 0  # an input that never fires
    sequences[0][0] = 0
    return sequences


def assert_learns_as_the_reference(memory, sequences, rule, path, epochs=2, **options):
    """Over two calls, so that the rule's state is carried on. Returns the reference's memory."""
    plain = copy.deepcopy(memory).to("cpu", torch.float64)
    start, double = plain.dense_weights(), memory.dtype == torch.float64
    for _ in range(2):
        with kernel_calls() as calls:
            curve = tpc.memorize(memory, sequences, epochs, rule, RATES[rule], **options)
        with kernel_calls() as plain_calls:
            expected = tpc.memorize(plain, sequences, epochs, rule, RATES[rule], **options, fast=False)
        assert (curve.path, expected.path, plain_calls) == (path, "per-frame", [])
        torch.testing.assert_close(curve.by_layer, expected.by_layer, atol=1e-9, rtol=0 if double else 1e-3)
    assert set(calls) == kernels_of(path)  # in the second call, as the first may also have tried a kernel out
    for before, got, wanted in zip(start, memory.dense_weights(), plain.dense_weights(), strict=True):
        if double:
            torch.testing.assert_close(got.cpu(), wanted, atol=1e-9, rtol=0)
        else:
            assert (got.cpu() - wanted).norm() <= 1e-3 * (wanted - before).norm()
    return plain


def stiffened(memory, stiffness):
    """Scale each W_F so that the fastest direction of inference loses this share of its error in a step."""
    weights = memory.dense_weights()
    for readout in weights[1::2]:
        readout += readout.abs().mean() * torch.rand_like(readout[..., :1, :])
        readout *= (stiffness / memory.inference_rate) ** 0.5 / torch.linalg.matrix_norm(readout, 2, keepdim=True)
    options = {"inference_steps": memory.inference_steps, "inference_rate": memory.inference_rate}
    return tpc.TPC.from_weights(weights, memory.activation, **options)


def assert_infers_as_the_reference(memory, rows):
    members = [memory.members] if memory.members else []
    frame, noise = torch.rand(*members, rows, memory.pixels), 2 * torch.rand(*members, rows, memory.state_width) - 1
    plain = copy.deepcopy(memory).to("cpu", torch.float64)
    for _ in range(2):  # on a GPU, the first call also tries the kernel out
        with kernel_calls() as calls:
            got = memory.observe(memory.initial_state(noise.to(memory.offset)), frame.to(memory.offset)).activities
    with plain.in_plain_torch(), kernel_calls() as plain_calls:
        expected = plain.observe(plain.initial_state(noise.double()), frame.double()).activities
    assert (set(calls), plain_calls) == ({"numba" if memory.device.type == "cpu" else "triton"}, [])
    for z, wanted in zip(got, expected, strict=True):
        gaps = (z.cpu() - wanted).norm(dim=-1) / wanted.norm(dim=-1)
        assert gaps.max() < (1e-9 if memory.dtype == torch.float64 else 2e-5)
