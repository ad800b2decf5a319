"""Hopfield memories, against their definition written out with dense matrices."""

import pytest
import torch

import tpc_lightning as tpc
from tpc_lightning.core.linalg import dot_products


def joined(frames, context):
    padded = torch.cat([frames.new_zeros(context - 1, frames.shape[1]), frames])
    return torch.stack([padded[time : time + context].flatten() for time in range(len(frames))])


@pytest.mark.parametrize("context", [1, 3])
@pytest.mark.parametrize("whitening", [None, 0, 0.5])
@pytest.mark.parametrize("separation", ["softmax", "polynomial", "max"])
@pytest.mark.parametrize("similarity", ["dot", "cosine", "euclidean"])
def test_online_recall_follows_the_definition(similarity, separation, whitening, context):
    stored = [torch.rand(length, 12, dtype=torch.float64) for length in (5, 2, 4)]
    shown = stored[0] + 0.1 * torch.randn(5, 12, dtype=torch.float64)
    memory = tpc.Hopfield((12,), similarity, separation, 2.0, 3, whitening, context).double()
    tpc.memorize(memory, stored[:2])
    tpc.memorize(memory, stored[2])

    whiten = torch.eye(12, dtype=torch.float64)
    if whitening is not None:
        keys = torch.cat([one[:-1] for one in stored])
        values, vectors = torch.linalg.eigh(keys.T @ keys + whitening * whiten)
        whiten = vectors * torch.where(values > 1e-9, values.rsqrt(), 0) @ vectors.T
    keys = torch.cat([joined(one[:-1] @ whiten, context) for one in stored])
    queries = joined(shown[:-1] @ whiten, context)
    scores = {
        "dot": queries @ keys.T,
        "cosine": torch.cosine_similarity(queries[:, None], keys, -1),
        "euclidean": -torch.cdist(queries, keys).square(),
    }[similarity]
    shares = {
        "softmax": (2 * scores).softmax(1),
        "polynomial": scores**3,
        "max": (scores == scores.amax(1, keepdim=True)).double(),
    }[separation]
    expected = shares @ torch.cat([one[1:] for one in stored])
    torch.testing.assert_close(tpc.recall(memory, shown, "online").frames[1:], expected, atol=1e-9, rtol=1e-9)


def test_context_tells_equal_frames_apart_offline():
    sequence, errors = torch.rand(3, 20)[[0, 1, 2, 1, 0]], []
    for context in (1, 2):
        memory = tpc.Hopfield((20,), "euclidean", "max", context=context)
        tpc.memorize(memory, sequence)
        errors.append(tpc.recall(memory, sequence).mse)
    assert errors[0] > 0.01
    assert errors[1] == 0


def test_an_empty_memory_says_so():
    with pytest.raises(tpc.InputError, match="empty; memorize"):
        tpc.recall(tpc.Hopfield((3,)), torch.rand(2, 3))


def test_one_query_shared_among_threads_gives_the_plain_products(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    rows, query = torch.rand(4099, 512, dtype=torch.float64), torch.rand(1, 1, 512, dtype=torch.float64)
    torch.testing.assert_close(dot_products(query, rows), query @ rows.T)
