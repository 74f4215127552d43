"""The `parameters` of a W&B sweep file, as a grid or as an Optuna search space."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from scipy.special import betaincinv, ndtri

from exframe.errors import ExframeError, refuse_unknown, suggest

_KEYS = ("value", "values", "probabilities", "distribution", "min", "max", "mu", "sigma", "a", "b", "q", "parameters")
_SHAPES = ("uniform", "log_uniform", "log_uniform_values", "inv_log_uniform", "inv_log_uniform_values")
_CONTINUOUS = (*_SHAPES, "normal", "log_normal", "beta")
_DISTRIBUTIONS = ("constant", "categorical", "int_uniform", *_CONTINUOUS, *(f"q_{name}" for name in _CONTINUOUS))


@dataclass(frozen=True)
class Parameter:
    """One setting to search. The search draws a choice's index, or a level in (0, 1), and `value` maps it."""

    name: str
    spec: Mapping[str, Any]

    def __post_init__(self) -> None:
        refuse_unknown(self.spec, _KEYS, f"parameters.{self.name}")
        if self.kind not in _DISTRIBUTIONS:
            raise ExframeError(
                f"parameters.{self.name}: no distribution '{self.kind}'. {suggest(self.kind, _DISTRIBUTIONS)}"
            )
        try:
            self.value(0.5 if self.space() == _LEVEL else 0)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise ExframeError(
                f"parameters.{self.name} is not a valid {self.kind}. Give values, or numbers for min and max."
            ) from error

    @property
    def kind(self) -> str:
        """W&B's name of the distribution."""
        if "value" in self.spec or "values" in self.spec:
            return "categorical"
        whole = all(isinstance(self.spec.get(key), int) for key in ("min", "max"))
        return self.spec.get("distribution", "int_uniform" if whole else "uniform")

    def choices(self) -> list[Any]:
        """Every value, for a grid."""
        spec = self.spec
        if self.kind == "categorical":
            return [spec["value"]] if "value" in spec else [*spec["values"]]
        if self.kind == "int_uniform":
            return [*range(spec["min"], spec["max"] + 1)]
        if self.kind == "q_uniform":
            # As in W&B, this grid stops short of max.
            return np.arange(spec["min"], spec["max"], spec.get("q", 1)).tolist() or [spec["min"]]
        raise ExframeError(f"parameters.{self.name} has no list of values, which a grid needs. Or use method: random.")

    def space(self) -> BaseDistribution:
        """What Optuna draws from."""
        if self.kind == "categorical" and "probabilities" not in self.spec:
            return CategoricalDistribution(range(len(self.choices())))
        return _LEVEL

    def value(self, draw: Any) -> Any:
        """The setting's value for a draw."""
        spec = self.spec
        if "probabilities" in spec:
            edges = np.cumsum(spec["probabilities"]) / np.sum(spec["probabilities"])
            return self.choices()[int(np.searchsorted(edges, draw))]
        if self.kind == "categorical":
            return self.choices()[draw]
        if self.kind == "int_uniform":
            return spec["min"] + math.floor(draw * (spec["max"] - spec["min"] + 1))
        value = self._continuous(self.kind.removeprefix("q_"), draw)
        return round(value / spec.get("q", 1)) * spec.get("q", 1) if self.kind.startswith("q_") else value

    def _continuous(self, kind: str, level: float) -> float:
        if kind == "beta":
            if math.isnan(value := float(betaincinv(self.spec.get("a", 1), self.spec.get("b", 1), level))):
                raise ValueError
            return value
        if kind.endswith("normal"):
            value = self.spec.get("mu", 0) + self.spec.get("sigma", 1) * float(ndtri(level))
            return math.exp(value) if kind == "log_normal" else value
        low, high = self.spec["min"], self.spec["max"]
        if low > high:
            raise ValueError
        if kind.endswith("_values"):
            return math.exp(math.log(low) + level * math.log(high / low))
        value = low + level * (high - low)
        return value if kind == "uniform" else math.exp(value if kind == "log_uniform" else -value)


_LEVEL = FloatDistribution(1e-9, 1 - 1e-9)


def read_parameters(section: Any, prefix: str = "") -> list[Parameter]:
    """The parameters by dotted key, nested ones included."""
    if not isinstance(section, dict) or not section or not all(isinstance(spec, dict) for spec in section.values()):
        raise ExframeError(
            "The sweep needs parameters, as in parameters: {model.head: {values: [BCEHead, MRiceHead]}}."
        )
    found = []
    for name, spec in section.items():
        nested = "parameters" in spec
        found += read_parameters(spec["parameters"], f"{prefix}{name}.") if nested else [Parameter(prefix + name, spec)]
    return found


def grid(parameters: list[Parameter]) -> Iterator[dict[str, Any]]:
    """Every combination."""
    names = [parameter.name for parameter in parameters]
    return (dict(zip(names, values, strict=True)) for values in itertools.product(*(p.choices() for p in parameters)))
