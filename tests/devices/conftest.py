from contextlib import nullcontext

import pytest
import torch

from tests.devices.pretend import pretend


@pytest.fixture
def pretended():
    """`pretend`, where Triton's interpreter is at hand."""
    pytest.importorskip("triton")
    if torch.cuda.is_available():
        pytest.skip("there is a real GPU, so Triton's interpreter is off")
    return pretend


@pytest.fixture
def gpu():
    """A block within which "cuda" is the real GPU, or else a pretend one."""
    pytest.importorskip("triton")
    return nullcontext if torch.cuda.is_available() else lambda: pretend("cuda")
