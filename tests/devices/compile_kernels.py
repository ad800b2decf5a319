"""Compile the Triton kernels with no GPU, and print the registers and the bytes of spills that a thread takes."""

import json
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import tpc_lightning as tpc
from tpc_lightning.kernels import choice
from tpc_lightning.kernels.network_learner import NetworkLearner
from tpc_lightning.kernels.triton import backend, launching

CASES = [(784, ()), (3072, ()), (12_288, ()), (784, (16,)), (784, (480,)), (1024, (630,))]
TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32"}


def launches(pixels, hidden):
    """Those that the product makes for a sequence under Adam, by kernel."""
    seen = {}
    with (
        mock.patch.object(
            launching, "launch", lambda kernel, _, *args, **settings: seen.update({kernel: (args, settings)})
        ),
        mock.patch.object(choice, "learn", lambda lesson, _: (backend._learn(lesson, lesson.memory.network), {})),
        mock.patch.object(NetworkLearner, "_review"),
    ):
        tpc.memorize(tpc.TPC((pixels,), hidden, "tanh", inference_rate=0.01), torch.rand(2, pixels), 1, "adam")
    return seen


def compiled(kernel, args, settings, architecture):
    """Specialized as a launch would be: on pointers and sizes that divide by 16."""
    constants = {name: value for name, value in settings.items() if name != "num_warps"}
    types = [TYPES[one.dtype] if isinstance(one, torch.Tensor) else "i32" for one in args]
    signature = dict(zip(kernel.arg_names, types + ["constexpr"] * len(constants), strict=True))
    aligned = {
        (at,): [["tt.divisibility", 16]]
        for at, one in enumerate(args)
        if isinstance(one, torch.Tensor) or (one % 16 == 0 and not kernel.params[at].do_not_specialize)
    }
    source, target = ASTSource(kernel, signature, constants, aligned), GPUTarget("cuda", architecture, 32)
    return triton.compile(source, target, {"num_warps": settings["num_warps"], "enable_fp_fusion": True})


def resources(binary):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary.asm["cubin"])
        printed = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path], text=True
        )
    return {name: int(re.search(rf"{name}:(\d+)", printed)[1]) for name in ("REG", "STACK")}


if __name__ == "__main__":
    usage = {
        f"sm_{architecture} {kernel.__name__} {pixels} {hidden}": resources(compiled(kernel, *launch, architecture))
        for pixels, hidden in CASES
        for kernel, launch in launches(pixels, hidden).items()
        for architecture in (80, 90)
    }
    print(*(f"{key:<40}{used}" for key, used in usage.items()), json.dumps(usage), sep="\n")
