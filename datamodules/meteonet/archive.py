"""Finding MeteoNet's files by name at any depth, and unpacking the downloads that the user has not unpacked."""

import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from exframe.data.drafts import Draft
from exframe.data.store import prepare
from exframe.data.tables.large import TAR, extract
from exframe.errors import ExframeError

KINDS = {"arome": ("2m", "10m", "P_sea_level", "PRECIP"), "arpege": ("3D_isobar", "3D_height")}

_UNPACKED = "files"


class Download:
    """The files of one zone under `root`."""

    def __init__(self, root: str, zone: str, cache: str | None) -> None:
        self.root, self.zone, self.cache = root, zone, cache

    def stations(self) -> list[Path]:
        """The CSV files of 6-minute observations."""
        pattern = rf"{self.zone}_?(\d{{4}}|\d{{6}}|\d{{8}})\.csv"
        packed = rf"{self.zone}(?:_ground_stations_)?(\d{{4}})"
        return self._found(pattern, packed, f"{self.zone}2016.csv")

    def forecasts(self, model: str, kinds: Sequence[str]) -> list[Path]:
        """The daily GRIB files of these kinds."""
        pattern = rf"{model}_(?:{'|'.join(KINDS[model])})_{self.zone}_(\d{{8}})000000\.grib"
        packed = rf"{self.zone}_weather_models_{2 if model == 'arome' else 3}D_parameters_(\d{{4}}|\d{{6}})"
        found = self._found(pattern, packed, f"{model}_{kinds[0]}_{self.zone}_20160101000000.grib")
        by_kind = {kind: [path for path in found if path.name.startswith(f"{model}_{kind}_")] for kind in kinds}
        for kind, paths in by_kind.items():
            if not paths:
                raise self._absent(f"{model}_{kind}_{self.zone}_20160101000000.grib")
        return [path for paths in by_kind.values() for path in paths]

    @functools.cached_property
    def _files(self) -> dict[str, Path]:
        root = Path(self.root).expanduser()
        if not root.is_dir():
            raise ExframeError(
                f"data.root is '{self.root}', which is no folder. Name the one that holds MeteoNet, "
                "as in --data.init_args.root DIR; see docs/datasets/meteonet.md."
            )
        paths = [Path(folder, name) for folder, _, names in os.walk(root, followlinks=True) for name in names]
        # Of two copies, the smaller is the damaged one.
        ordered = sorted((path for path in paths if path.exists()), key=lambda path: (path.stat().st_size, path))
        return {path.name: path for path in ordered}

    def _found(self, pattern: str, packed: str, example: str) -> list[Path]:
        """The files that match `pattern`, and those in archives that match `packed`. Both capture a period."""
        loose = {name: match[1] for name in self._files if (match := re.fullmatch(pattern, name))}
        archives = {
            match[1]: path for name, path in sorted(self._files.items()) if (match := re.fullmatch(packed + TAR, name))
        }
        found = {name: self._files[name] for name in loose}
        waiting = [
            path
            for period, path in sorted(archives.items())
            if not any(other.startswith(period) for other in (*loose.values(), *archives.keys() - {period}))
        ]
        if waiting:
            build = functools.partial(_unpack, archives=waiting, pattern=pattern)
            store = prepare("meteonet-unpacked", {"pattern": pattern}, waiting, build, self.cache)
            found = {name: store.path / _UNPACKED / name for name in store.meta["names"]} | found
        if not found:
            raise self._absent(example)
        return [found[name] for name in sorted(found)]

    def _absent(self, example: str) -> ExframeError:
        remedy = ", or leave that model out of data.weather_models" if example.endswith(".grib") else ""
        return ExframeError(
            f"data.root: {self.root} has no file like {example}, packed or not. Check root and zone{remedy}."
        )


def _unpack(draft: Draft, archives: list[Path], pattern: str) -> dict[str, Any]:
    (draft.path / _UNPACKED).mkdir(exist_ok=True)
    names = draft.run("Unpacking", functools.partial(_unpack_one, pattern=pattern), archives)
    return {"names": [name for some in names for name in some]}


def _unpack_one(draft: Draft, archive: Path, pattern: str) -> list[str]:
    return extract(archive, pattern, draft.path / _UNPACKED)
