"""A stand-in for a GPU: tensors that say they are on the `meta` device, and compute on the CPU.

Mixing them with CPU arrays raises, as on a real device. `Log` counts what would be slow there, or fail on MPS.
"""

from collections import Counter
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, HOST = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
#: The host has to wait for these, since their result or its shape depends on values.
WAITING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten._linalg_eigh, aten._linalg_svd}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        remote = cls._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        remote.local = values.detach()
        return remote

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the stand-in device was used outside `device()`")

    def __repr__(self):
        return f"Remote({self.local!r})"


class Log(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.overloadpacket
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        reads = any(isinstance(tensor, Remote) for tensor in tensors)
        writes = reads if kwargs.get("device") is None else kwargs["device"] == DEVICE
        if not reads and not writes:
            return function(*args, **kwargs)
        self.counts["operations"] += 1
        if any(tensor.ndim and not isinstance(tensor, Remote) for tensor in tensors):
            if name not in (aten._to_copy, aten.copy_, aten.index):
                raise RuntimeError(f"{function} mixes devices")
            self.counts["uploads" if not reads or isinstance(args[0], Remote) else "waits"] += 1
        masked = name is aten.index and any(tensor.dtype == torch.bool for tensor in tensors[1:])
        self.counts["waits"] += name in WAITING or masked or not writes
        if "device" in kwargs:
            kwargs["device"] = HOST
        local_args, local_kwargs = tree_map_only(Remote, lambda tensor: tensor.local, (args, kwargs))
        result = (torch.conj_physical if name is aten._conj else function)(*local_args, **local_kwargs)
        if function._schema.is_mutable:
            return None if result is None else kwargs.get("out", args[0])
        return tree_map_only(torch.Tensor, self.sent, result) if writes else result

    def sent(self, values):
        self.counts["doubles"] += values.dtype in (torch.float64, torch.complex128)
        return Remote(values.resolve_conj().resolve_neg())


class _Lists(TorchFunctionMode):
    """Python lists become tensors, and tensors lists, without passing the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return args[0].local.new_tensor(*args[1:], **kwargs).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def device():
    """Within this, `.to(DEVICE)` works. It yields the counts of operations, waits, uploads and doubles."""
    # PyTorch cannot make views of a tensor subclass in inference mode.
    gradless = patch("torch.inference_mode", lambda mode=True: torch.no_grad() if mode else nullcontext())
    with gradless, _Lists(), Log() as log:
        yield log.counts
