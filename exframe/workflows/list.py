"""Naming what is installed, without importing it."""

from exframe import plugins
from exframe.config.yaml_files import presets


def list() -> dict[str, tuple[str, ...]]:
    """The names of the heads, backbones, datamodules, baselines, presets and sweeps, other packages' included."""
    names = {f"{kind}s": tuple(sorted(plugins.registered(kind))) for kind in plugins.BASES}
    return {**names, "presets": tuple(presets()), "sweeps": tuple(presets("sweeps"))}
