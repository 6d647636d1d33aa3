"""A stand-in for a GPU. It computes on the CPU, but refuses mixed operands and NumPy as CUDA does."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("cpu", 1)

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# These views only set a flag, which a wrapper would lose.
_EAGER = {torch.ops.aten._conj.default: torch.conj_physical, torch.ops.aten._neg_view.default: torch.neg}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = cls._make_wrapper_subclass(cls, host.shape, **layout, device=DEVICE)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _dispatch(function, args, kwargs or {})

    def tolist(self):
        return self.host.tolist()

    def __repr__(self):
        return f"OnDevice({self.host})"


def _dispatch(function, args, kwargs):
    name, operands = function.overloadpacket.__name__, tree_leaves((args, kwargs))
    if name in _INDEXING and isinstance(args[0], OnDevice):
        operands = [args[0], *args[2:]]  # a device's tensor takes the host's indices
    tensors = [operand for operand in operands if isinstance(operand, torch.Tensor)]
    there = any(isinstance(tensor, OnDevice) for tensor in tensors)
    if there and name != "copy_":  # the host's scalars may be read, but not written
        written = tensors[0] if function._schema.is_mutable else None
        if any(not isinstance(t, OnDevice) and (t.ndim or t is written) for t in tensors):
            raise RuntimeError(f"{function} has operands on two devices")
    if kwargs.get("device") is not None:
        there = kwargs["device"] == DEVICE
        kwargs = kwargs | {"device": torch.device("cpu")} if there else kwargs
    host_args, host_kwargs = tree_map_only(OnDevice, lambda tensor: tensor.host, (args, kwargs))
    if there and function in _EAGER:
        return OnDevice(_EAGER[function](*host_args))
    result = function(*host_args, **host_kwargs)
    if name == "copy_":
        return args[0]
    if not there or result is None:
        return result
    return return_and_correct_aliasing(function, args, kwargs, tree_map_only(torch.Tensor, OnDevice, result))


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _dispatch(function, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """These fill their tensors without the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def strict_device():
    overwriting = torch.__future__.get_overwrite_module_params_on_conversion()
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        with _Factories(), _Constructors():
            yield DEVICE
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(overwriting)
