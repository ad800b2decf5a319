"""A pretend GPU. Its tensors lie on the CPU, but refuse what CUDA or MPS would, and its work is counted."""

from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_WAITING = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "nonzero", "equal", "linalg_svd"}
_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"}
_UNTOUCHED = {"__set__", "_parse_to", "device", "_has_compatible_shallow_copy_type", "untyped_storage", "__reduce_ex__"}
_ALLOCATING = {"new_empty", "empty_like", "empty"}


def is_there(value):
    return isinstance(value, Tensor) and getattr(value.untyped_storage(), "_pretend", False)


def _tensors_in(*values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors_in(*value)
    return found


def _as_tf32(value):
    if not isinstance(value, Tensor) or value.dtype != torch.float32:
        return value
    return ((value.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class PretendDevice(TorchFunctionMode):
    """`launches` counts kernels by name, and `waits` the times that the host waited for the device."""

    def __init__(self, kind):
        super().__init__()
        self.device, self.launches, self.waits = torch.device(kind, 0), Counter(), Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            answers = {"device": self.device, "is_cpu": False}
            asked = getattr(function.__self__, "__name__", "")
            return answers[asked] if asked in answers and is_there(args[0]) else function(*args)
        if name == "_parse_to" and args and is_there(args[0]):
            return (self.device, *function(*args, **kwargs)[1:])
        if name in _UNTOUCHED:
            return function(*args, **kwargs)
        if name == "__deepcopy__":
            return self._place(function(*args)) if is_there(args[0]) else function(*args)
        if name in ("to", "cpu"):
            return self._move(name, *args, **kwargs)
        tensors = _tensors_in(*args, *kwargs.values())
        if there := any(map(is_there, tensors)):
            if name == "copy_":
                (self.launches if all(map(is_there, tensors)) else self.waits)[name] += 1
                return function(*args, **kwargs)
            self._check(name, args, kwargs, tensors)
            if name in _PRODUCTS and self.device.type == "cuda" and torch.backends.cuda.matmul.fp32_precision == "tf32":
                args = (*args[:-2], *map(_as_tf32, args[-2:]))
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type != "cpu", "cpu"
            self.waits[name] += there and name in ("tensor", "as_tensor")
        result = function(*args, **kwargs)
        if there and name not in _ALLOCATING:
            is_new = not all(map(is_there, _tensors_in(result)))
            in_place = "out" in kwargs or name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            self.launches[name] += is_new or in_place
        return self._place(result) if there else result

    def _check(self, name, args, kwargs, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        if name == "hardshrink" and self.device.type == "mps":
            raise NotImplementedError("aten::hardshrink is not implemented for the MPS device")
        self.waits[name] += name in _WAITING
        if name in ("__getitem__", "__setitem__"):
            indices = _tensors_in(args[1])
            if not is_there(args[0]) and any(map(is_there, indices)):
                raise RuntimeError("indices should be on the CPU, like the tensor")
            self.waits[name] += any(one.dtype == torch.bool for one in indices)
            return
        changes_the_cpus = name.endswith("_") and not name.startswith("_") and not is_there(tensors[0])
        if changes_the_cpus or any(one.ndim and not is_there(one) for one in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a generator on the device")

    def _move(self, name, tensor, *args, copy=False, **kwargs):
        if name == "cpu":
            there, dtype = False, None
        elif args and isinstance(args[0], Tensor):
            there, dtype = is_there(args[0]), args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            there = is_there(tensor) if device is None else device.type != "cpu"
        moves = there != is_there(tensor)
        self.waits["transfer"] += moves and not (there and kwargs.get("non_blocking"))
        result = tensor.to(dtype or tensor.dtype, copy=copy or moves)
        self.launches["to"] += there and result is not tensor
        return self._place(result) if there else result

    def _place(self, result):
        for tensor in _tensors_in(result):
            if self.device.type == "mps" and tensor.dtype == torch.float64:
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            tensor.untyped_storage()._pretend = True
        return result


@contextmanager
def pretend(kind):
    """Lightning finds this device, and Triton's interpreter runs the kernels that are launched on it."""
    device = PretendDevice(kind)
    patches = {"lightning.{}.accelerators.mps.MPSAccelerator.is_available": staticmethod(lambda: kind == "mps")}
    patches["lightning.{}.accelerators.cuda.num_cuda_devices"] = lambda: int(kind == "cuda")
    patches = {name.format(part): value for name, value in patches.items() for part in ("pytorch", "fabric")}
    if kind == "cuda":
        from tpc_lightning.kernels.triton.launching import launch

        def interpreted(kernel, programs, *args, **settings):
            assert all(is_there(one) for one in args if isinstance(one, Tensor))
            device.launches[kernel.fn.__name__] += 1
            with torch._C.DisableTorchFunction():
                launch(kernel, programs, *args, **settings)

        patches |= {
            "lightning.pytorch.accelerators.cuda._check_cuda_matmul_precision": lambda device: None,
            "lightning.pytorch.accelerators.cuda._clear_cuda_memory": lambda: None,
            "torch.cuda.set_device": lambda device: None,
            "torch.cuda.device": nullcontext,
            "tpc_lightning.kernels.triton.launching.launch": interpreted,
        }
    with ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, value))
        yield stack.enter_context(device)
