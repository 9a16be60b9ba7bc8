"""A second device, simulated on the CPU: it fails where CUDA would, and counts where the host would wait."""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device

import gpytorch_epgp

AWAY, HOST = torch.device("cuda", 0), torch.device("cpu")
_PACKAGE = str(Path(gpytorch_epgp.__file__).parent)

# These may be given tensors of both devices.
_CROSSING = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as", "is_set_to"}
_BACKWARD = {"backward", "grad"}
# Elsewhere a number on the host, a tensor without dimensions, goes with any tensor.
_NO_HOST_NUMBERS = {"cat", "stack", "equal", "allclose", "isclose", "addcmul", "index_add", "scatter"}
# These give the host a value, or a shape that depends on values, or check a solver's status.
_WAITING = {
    *("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__complex__", "__format__"),
    *("equal", "allclose", "nonzero", "unique", "unique_consecutive", "masked_select", "bincount"),
    *(
        f"linalg_{name}"
        for name in ("cholesky", "solve", "inv", "eigh", "eigvalsh", "eigvals", "svd", "pinv")
    ),
}


class DeviceError(BaseException):
    """No `except Exception` in the code under test can swallow this."""


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value[:3] in ("cpu", "cud"))


class SecondDevice(TorchFunctionMode):
    """Tensors sent to `AWAY` stay on the CPU, with a mark on their storage, which views share.

    Attributes:
        waits: How often each line of the package made the host wait for the device.
    """

    def __init__(self):
        super().__init__()
        self.waits, self.is_backward_away = Counter(), False

    def is_away(self, tensor):
        # The gradients that autograd hands to a custom backward pass have not come by here.
        return getattr(tensor.untyped_storage(), "is_away", self.is_backward_away)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            return self._attribute(func, args[0])
        if name in _BACKWARD:
            return self._backward(func, types, args, kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, args, kwargs)
        if name == "_parse_to":  # How a module reads the arguments of `to`.
            device, *rest = func(*args, **kwargs)
            return AWAY if any(map(self.is_away, _tensors(args))) else device, *rest
        if not all(issubclass(kind, Tensor) for kind in types):
            return self._operator(func, types, args, kwargs)
        if func in _device._device_constructors() and kwargs.get("device") is None:
            kwargs["device"] = _device.CURRENT_DEVICE  # The default's own mode lies beneath this one.
        if kwargs.get("device") is not None or name in ("tensor", "as_tensor", "new_tensor"):
            return self._made(func, name, args, kwargs)
        tensors = list(_tensors([*args, *kwargs.values()]))
        is_away = any(map(self.is_away, tensors))
        if is_away:
            self._check(name, args, kwargs, tensors)
        result = func(*args, **kwargs)
        return result if name in _CROSSING else self._mark(result, is_away)

    def _check(self, name, args, kwargs, tensors):
        if name in ("numpy", "__array__"):
            raise DeviceError("NumPy cannot read a tensor on the second device.")
        if kwargs.get("generator") is not None:
            raise DeviceError(f"{name} got a generator of the host for the second device.")
        if name in ("__getitem__", "__setitem__"):
            if not self.is_away(args[0]) and any(map(self.is_away, _tensors(args[1:2]))):
                raise DeviceError("A tensor of the host is indexed by one of the second device.")
            index = [each for each in _tensors(args[1:2]) if self.is_away(each)]
            if any(each.dtype == torch.bool or not each.dim() for each in index):
                self._wait()
            if not any(each.dim() for each in _tensors(args[1:2])):
                return  # Assigning to a slice copies.
            tensors = [args[0], *_tensors(args[2:])]
        at_home = [each for each in tensors if not self.is_away(each)]
        if name not in _CROSSING and any(each.dim() or name in _NO_HOST_NUMBERS for each in at_home):
            raise DeviceError(f"{name} got tensors of both devices.")
        is_in_place = name.endswith("_") and not name.endswith("__") and name != "copy_"
        if is_in_place and at_home and at_home[0] is args[0]:
            raise DeviceError(f"{name} writes to the host from the second device.")
        if name in _WAITING or (name == "copy_" and not self.is_away(args[0])):
            self._wait()

    def _attribute(self, getter, tensor):
        name = getter.__self__.__name__
        if name in ("device", "is_cuda", "is_cpu") and self.is_away(tensor):
            return {"device": AWAY, "is_cuda": True, "is_cpu": False}[name]
        value = getter(tensor)
        return self._mark(value, self.is_away(tensor)) if isinstance(value, Tensor) else value

    def _backward(self, func, types, args, kwargs):
        before, self.is_backward_away = self.is_backward_away, self.is_away(next(_tensors(args)))
        try:
            with self:
                result = torch.overrides.redispatch_function(func, types, args, kwargs)
        finally:
            self.is_backward_away = before
        for gradient, source in zip(result or (), _tensors(args[1:2]), strict=False):
            self._mark(gradient, self.is_away(source))
        return result

    def _operator(self, func, types, args, kwargs):
        """A torch function of a `LinearOperator`, whose own work is watched too."""
        kind = next(kind for kind in types if not issubclass(kind, Tensor))
        with self:
            return kind.__torch_function__(func, types, args, kwargs)

    def _moved(self, name, args, kwargs):
        tensor, *rest = args
        target = {"cpu": HOST, "cuda": AWAY}.get(name, kwargs.pop("device", None))
        if rest and isinstance(rest[0], Tensor):
            target, rest = AWAY if self.is_away(rest[0]) else HOST, [rest[0].dtype]
        elif rest and (rest[0] is None or _is_device(rest[0])):
            target, rest = rest[0], [each for each in rest[1:2] if each is not None]
        was_away = self.is_away(tensor)
        is_away = was_away if target is None else torch.device(target) != HOST
        if was_away and not is_away:
            self._wait()
        return self._mark(tensor.to(*rest, **{"copy": is_away != was_away} | kwargs), is_away)

    def _made(self, func, name, args, kwargs):
        sources = list(_tensors(args))
        inherits = name != "tensor" and bool(args) and isinstance(args[0], Tensor)
        if kwargs.get("device") is None:
            is_away = inherits and self.is_away(args[0])
        else:
            is_away = torch.device(kwargs["device"]) != HOST
        if is_away and kwargs.get("generator") is not None:
            raise DeviceError(f"{name} got a generator of the host for the second device.")
        result = func(*args, **kwargs | {"device": HOST})
        is_shared = any(result.untyped_storage() is each.untyped_storage() for each in sources)
        is_shared |= name == "as_tensor" and not sources  # It may be a NumPy array's memory.
        is_crossing = is_away != (bool(sources) and self.is_away(sources[0]))
        return self._mark(result.clone() if is_shared and is_crossing else result, is_away)

    def _mark(self, result, is_away):
        for tensor in _tensors([result]):
            storage = tensor.untyped_storage()
            storage.is_away = getattr(storage, "is_away", is_away)
        return result

    def _wait(self):
        frame = sys._getframe()
        while frame and not _is_of_interest(frame.f_code.co_filename):
            frame = frame.f_back
        self.waits[f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else "elsewhere"] += 1


def _is_of_interest(path):
    return path.startswith(_PACKAGE) and not path.endswith("guards.py")
