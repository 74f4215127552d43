"""The baselines of a comparison that names none."""

from importlib.util import find_spec

from exframe.data.datamodule import DataModule


def default_baselines(data: DataModule) -> list[str]:
    """The names of those that the data can serve and that are installed, the strong ones included."""
    batch = next(data.samples("train").batches(1))
    served = {
        "climatology": True,
        "persistence": "latest" in batch,
        "raw_ensemble": "raw_members" in batch,
        "emos": True,
        "trees": find_spec("lightgbm") is not None,
    }
    return [name for name, usable in served.items() if usable]
