"""A second device without the hardware: PyTorch's PrivateUse1 backend, whose tensors hide one on the CPU.

As on a GPU, an operation that mixes its tensors with the CPU's fails. `waits` lists what would make a GPU's host wait.
Installing it cannot be undone, so it needs a process of its own.
"""

import contextlib
import re
import traceback

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from exframe.model import tensors

KIND = "standin"
aten = torch.ops.aten
COPIES = (aten._to_copy.default, aten.copy_.default)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# CUDA has no deterministic kernel for these; see `torch.use_deterministic_algorithms`.
UNREPEATABLE = re.compile(
    r"(grid_sampler|adaptive_\w+_pool|upsample_\w*(linear|cubic)|reflection_pad)\w*_backward|histc|nll_loss2d"
)
waits = []


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, hidden):
        layout = {"strides": hidden.stride(), "storage_offset": hidden.storage_offset(), "dtype": hidden.dtype}
        made = cls._make_wrapper_subclass(cls, hidden.shape, **layout, device=f"{KIND}:0")
        made.hidden = hidden
        return made

    def __format__(self, form):
        return format(self.hidden, form)

    def __repr__(self):
        return f"Remote({self.hidden})"

    def __reduce_ex__(self, protocol):
        return self.cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, args, kwargs or {})


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if kwargs and getattr(kwargs.get("device"), "type", None) == KIND:
            return run(operation, args, kwargs)
        return operation(*args, **kwargs or {})


def run(operation, args, kwargs):
    if torch.are_deterministic_algorithms_enabled() and UNREPEATABLE.search(str(operation)):
        raise RuntimeError(f"{operation} does not have a deterministic implementation.")
    given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    at_home = [tensor for tensor in given if not isinstance(tensor, Remote)]
    indexing, asked = operation.overloadpacket in INDEXING, kwargs.get("device")
    remote = asked.type == KIND if asked else isinstance(args[0], Remote) or operation not in COPIES
    if operation in COPIES:
        blocks = bool(at_home or not remote) and not kwargs.get("non_blocking")
    elif indexing and isinstance(args[0], Remote):
        blocks = any(index is not None and (index.dtype == torch.bool or index.is_cpu) for index in args[1])
    elif any(tensor.ndim for tensor in at_home) and not asked:
        raise RuntimeError(f"{operation} got a tensor that was left on the CPU.")
    else:
        blocks = bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operation.tags))
    if blocks:
        wait(operation)
    hidden, options = tree_map(lambda x: x.hidden if isinstance(x, Remote) else x, (args, kwargs))
    result = IN_PLACE_OF.get(operation, operation)(*hidden, **options | ({"device": "cpu"} if asked else {}))
    if not remote:
        return result
    result = tree_map(lambda x: Remote(x) if isinstance(x, torch.Tensor) else x, result)
    return return_and_correct_aliasing(operation, args, kwargs, result)


def wait(what):
    ours = [frame for frame in traceback.extract_stack() if "site-packages" not in frame.filename]
    place = next(frame for frame in reversed(ours) if frame.filename != __file__)
    waits.append(f"{what} at {place.filename}:{place.lineno}")


def lstm_cell(inputs, hidden, cell, input_bias=None, hidden_bias=None):
    """Off the CPU, torch expects this fused kernel."""
    gates = inputs + hidden + (0 if input_bias is None else input_bias + hidden_bias)
    gates = [gate.tanh() if place == 2 else gate.sigmoid() for place, gate in enumerate(gates.chunk(4, 1))]
    after = gates[1] * cell + gates[0] * gates[2]
    return gates[3] * after.tanh(), after, torch.cat(gates, 1)


def lstm_cell_backward(to_hidden, to_cell, cell, after, gates, biased):
    enter, forget, new, leave = gates.chunk(4, 1)
    to_hidden = torch.zeros_like(cell) if to_hidden is None else to_hidden
    to_after = to_hidden * leave * (1 - after.tanh() ** 2) + (0 if to_cell is None else to_cell)
    parts = [new * enter * (1 - enter), cell * forget * (1 - forget), enter * (1 - new**2)]
    to_gates = torch.cat([*(to_after * part for part in parts), to_hidden * after.tanh() * leave * (1 - leave)], 1)
    return to_gates, to_after * forget, to_gates.sum(0) if biased else None


IN_PLACE_OF = {
    aten._thnn_fused_lstm_cell.default: lstm_cell,
    aten._thnn_fused_lstm_cell_backward_impl.default: lstm_cell_backward,
}


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def hardware():
    """The overrides that put a command on the stand-in."""
    return {"trainer.accelerator": Accelerator(), "trainer.strategy": SingleDeviceStrategy(f"{KIND}:0")}


@contextlib.contextmanager
def installed():
    def empty(size, stride, dtype=None, **_):
        return Remote(torch.empty_strided(size, stride, dtype=dtype))

    def copy(source, target, non_blocking=False):
        wait("torch.tensor")
        target.hidden.copy_(source)
        return target

    _setup_privateuseone_for_python_backend(KIND)
    # A real device's tensors are of the plain type, which is how constants tell them from those of a trace.
    has_values = tensors.has_values
    tensors.has_values = lambda tensor: isinstance(tensor, Remote) or has_values(tensor)
    torch.get_device_module(KIND).get_amp_supported_dtype = lambda: [torch.bfloat16]
    # `torch.tensor(..., device=...)` goes past the dispatch in Python, straight to these two.
    kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
    kernels.impl("empty_strided", empty)
    kernels.impl("_copy_from", copy)
    with Factories(), torch.autograd.set_multithreading_enabled(False):
        yield
