"""A traced model as ONNX. Functions that ONNX Runtime lacks, or rounds to 0, are written out in others."""

import contextlib
import functools
import io
import logging
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import erfcx
from torch import Tensor

from exframe.errors import ExframeError, import_extra

_DEGREE = 14


def to_onnx(program: torch.export.ExportedProgram, names: Sequence[str], facts: dict[str, str], what: str) -> bytes:
    """The serialised model, with `facts` as its metadata. `what` names it if ONNX lacks one of its functions."""
    import_extra("onnxscript", "onnx", "Export to ONNX")
    aten = torch.ops.aten
    written_out: dict[Any, Callable[..., Tensor]] = {
        aten.erfc.default: _erfc,
        aten.special_erfcx.default: _erfcx,
        aten.softplus.default: _softplus,
        aten.log1p.default: _log1p,
        aten.expm1.default: _expm1,
        aten.hypot.default: lambda x, y: (x * x + y * y).sqrt(),
    }
    for name in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            plain = program.run_decompositions(written_out)
            converted = torch.onnx.export(plain, input_names=names, output_names=["probability"], verbose=False)
    except torch.onnx.OnnxExporterError as error:
        lacking = re.search(r"\b(?:aten|prims)\.(\w+)", str(error))
        raise _refusal(what, lacking[1] if lacking else "one of its operations") from error
    assert converted
    converted.model.metadata_props.update(facts)
    return converted.model_proto.SerializeToString()


def runner(content: bytes, names: Sequence[str], what: str) -> Callable[..., Tensor]:
    """A function that runs a serialised model in ONNX Runtime."""
    runtime = import_extra("onnxruntime", "onnx", "Export to ONNX")
    try:
        session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    except Exception as error:
        lacking = re.search(r"implementation for (\w+)", str(error))
        raise _refusal(what, f"{lacking[1]} in float64" if lacking else str(error)[:150]) from error

    def run(*tensors: Tensor) -> Tensor:
        feed: dict[str, Any] = {name: tensor.numpy() for name, tensor in zip(names, tensors, strict=True)}
        return torch.from_numpy(session.run(None, feed)[0])

    return run


def _refusal(what: str, function: str) -> ExframeError:
    return ExframeError(f"{what} cannot run in ONNX, which lacks {function}. Export it to a .pt2 file instead.")


@functools.cache
def _coefficients() -> list[float]:
    """Of ln(erfcx(x) / t) as a polynomial in 2 t - 1, where t = 2 / (2 + x), highest power first. Good to 1e-9."""
    series = np.polynomial.Chebyshev.interpolate(lambda u: np.log(erfcx(4 / (u + 1) - 2) * 2 / (u + 1)), _DEGREE)
    return np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist()


def _scaled_tail(x: Tensor) -> Tensor:
    """erfcx(|x|)."""
    t = 2 / (2 + x.abs())
    u, total = 2 * t - 1, torch.zeros_like(t)
    for coefficient in _coefficients():
        total = total * u + coefficient
    return t * total.exp()


def _erfc(x: Tensor) -> Tensor:
    tail = _scaled_tail(x) * (-x * x).exp()
    return torch.where(x < 0, 2 - tail, tail)


def _erfcx(x: Tensor) -> Tensor:
    tail = _scaled_tail(x)
    return torch.where(x < 0, 2 * (x * x).exp() - tail, tail)


def _log1p(x: Tensor) -> Tensor:
    """Exact near 0, since the ratio undoes the rounding of 1 + x (Goldberg 1991, theorem 4)."""
    rounded = 1 + x
    return torch.where(rounded == 1, x, rounded.log() * torch.where(x.abs() < 1, x / (rounded - 1), 1))


def _expm1(x: Tensor) -> Tensor:
    rounded = x.exp()
    return torch.where(rounded == 1, x, (rounded - 1) * torch.where(x.abs() < 1, x / rounded.log(), 1))


def _softplus(x: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Tensor:
    return x.clamp_min(0) + _log1p((-beta * x.abs()).exp()) / beta
