"""The DeepSet and graph network of Bülte et al. (2025)."""

from .network import DeepSetGINE

__all__ = ["DeepSetGINE"]
