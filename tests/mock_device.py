"""A device that holds real values, for the paths that the meta device cannot take.

Under this mode a tensor that is sent to "mps" stays in the CPU's memory, and its storage is marked.
Like the real one, it refuses float64 and operations that mix it with the CPU. It counts the reads
by the host, each of which would make a GPU wait.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("mps", 0)
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
_WAITS = {"nonzero", "masked_select", "unique", "bincount"}  # for the size of their result
_MAY_MIX = {"copy_", "__getitem__", "__set__", "expand_as", "view_as", "reshape_as"}
_MAY_MIX |= {"_has_compatible_shallow_copy_type"}


def is_there(tensor):
    return getattr(tensor.untyped_storage(), "is_mock", False)


def _names_it(device):
    return torch.device(device).type == DEVICE.type


class MockDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.reads = self.operations = 0

    def _marked(self, result):
        for tensor in (each for each in tree_leaves(result) if isinstance(each, Tensor)):
            if tensor.dtype in (torch.float64, torch.complex128):
                raise TypeError("the mock device has no float64")
            tensor.untyped_storage().is_mock = True
        return result

    def _move(self, tensor, *arguments, **options):
        given = [*arguments, options.pop("device", None)]
        like = next((each for each in given if isinstance(each, Tensor)), None)
        named = next((each for each in given if isinstance(each, str | torch.device)), None)
        there = _names_it(named) if named else is_there(tensor if like is None else like)
        dtypes = [each for each in given if isinstance(each, torch.dtype)]
        options.setdefault("dtype", (dtypes or [(tensor if like is None else like).dtype])[0])
        self.reads += is_there(tensor) and not there
        moved = tensor.to(**options | {"copy": options.get("copy") or there != is_there(tensor)})
        return self._marked(moved) if there else moved

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        there = any(map(is_there, tensors))
        if name == "__get__" and there:
            answers = {"device": DEVICE, "is_cpu": False, "is_mps": True}
            return answers.get(function.__self__.__name__, function(*args))
        if name in ("to", "cpu"):
            return self._move(*args, *["cpu"] * (name == "cpu"), **kwargs)
        if name == "numpy" and there and not kwargs.get("force"):
            raise TypeError("NumPy cannot read the mock device")
        if there and name not in _MAY_MIX and any(t.ndim and not is_there(t) for t in tensors):
            raise RuntimeError(f"{name} mixes the mock device with the CPU")
        is_masked = name == "__getitem__" and any(t.dtype == torch.bool for t in tensors[1:])
        self.reads += there and (name in _READS | _WAITS or is_masked)
        self.operations += there
        if kwargs.get("device") is not None:
            there, kwargs["device"] = _names_it(kwargs["device"]), "cpu"
        result = function(*args, **kwargs)
        return self._marked(result) if there and name != "copy_" else result


@contextmanager
def mock_device(free=2**34):
    with (
        mock.patch("torch.backends.mps.is_available", return_value=True),
        mock.patch("torch.mps.recommended_max_memory", return_value=free),
        mock.patch("torch.mps.current_allocated_memory", return_value=0),
        MockDevice() as mode,
    ):
        yield mode
