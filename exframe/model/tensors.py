"""What laws need of tensors on any device: their precision, constants that are copied once, and missing gradients."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor


def precise(device: torch.device) -> torch.dtype:
    """The widest float that the device has."""
    return torch.float32 if device.type == "mps" else torch.float64


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, on which nothing may depend on the data."""
    return type(tensor) in (Tensor, torch.nn.Parameter) and not tensor.is_meta


def on_host(tensor: Tensor) -> bool:
    """Whether a look at the values is free: it neither waits for a device nor breaks a traced graph."""
    return not torch.compiler.is_compiling() and tensor.is_cpu and has_values(tensor)


def as_tensors(*values: Tensor | float) -> list[Tensor]:
    """Numbers and tensors as tensors of one shape, one device and one float type of 32 bits or more."""
    given = [value for value in values if isinstance(value, Tensor)]
    dtypes = [tensor.dtype for tensor in given] or [torch.get_default_dtype()]
    dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
    device = max(given, key=Tensor.dim).device if given else None
    return list(torch.broadcast_tensors(*(as_tensor(value, dtype, device) for value in values)))


def as_tensor(value: Tensor | float, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    """Like torch's, but a number is filled in on the device, where a copy would wait for it."""
    if isinstance(value, int | float):
        return torch.full((), value, dtype=dtype, device=device)
    return torch.as_tensor(value, dtype=dtype, device=device)


def constant(values: tuple | Callable[..., Any], like: Tensor, *arguments: Hashable) -> Tensor:
    """`values`, or `values(*arguments)`, in the type and on the device of `like`. It is shared: do not change it."""
    make = _constant if has_values(like) else _constant.__wrapped__
    return make(values, arguments, like.dtype, like.device)


@functools.lru_cache(256)
def _constant(values: tuple | Callable[..., Any], arguments: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values(*arguments) if callable(values) else values, dtype=dtype, device=device)


def differenced(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """An elementwise function of inputs of about unit size, whose gradient comes from central differences."""
    fixed = [tensor.detach() for tensor in inputs]
    result = function(*fixed)
    for index, tensor in enumerate(inputs):
        if tensor.requires_grad and torch.is_grad_enabled():
            step = torch.finfo(tensor.dtype).eps ** (1 / 3)
            up, down = (function(*fixed[:index], fixed[index] + move, *fixed[index + 1 :]) for move in (step, -step))
            result = result + ((up - down) / (2 * step)).nan_to_num(0, 0, 0) * (tensor - fixed[index])
    return result
