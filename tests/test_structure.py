"""What the layers' contract cannot say: who knows formats, and how things are named."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for folder in ("exframe", "heads", "backbones", "datamodules")
    for path in (ROOT / folder).rglob("*.py")
}


def holders(pattern):
    readers = ("exframe/data/fields/", "exframe/data/tables/")
    return {name for name, text in SOURCE.items() if re.search(pattern, text) and not name.startswith(readers)}


def test_only_the_readers_open_data_files():
    opening = r"xr\.(open|load)_|codes_\w*new|import (cfgrib|eccodes)|read_(csv|parquet|excel)\(|pq\.\w+\("
    # These write a DataFrame's copy, or read the coasts, a run's log and a forecast that was just written.
    own_output = {f"exframe/{name}.py" for name in ("frames", "report/basemap", "workflows/score", "workflows/predict")}
    assert holders(opening) == own_output


def test_only_readers_and_writers_know_the_formats_attributes():
    names = ("frames", "data/cf_attributes", "sphere/regrid", "warn/dataset", "workflows/forecast_file")
    # One error message names the attribute that a file lacks.
    writers = {f"exframe/{name}.py" for name in names} | {"datamodules/stations/gridded/files.py"}
    assert holders(r"GRIB_|standard_name|forecast_reference_time|realization|cell_methods|grid_mapping") == writers


def test_no_two_classes_share_a_name():
    names = Counter(name for text in SOURCE.values() for name in re.findall(r"^class ([A-Z]\w*)", text, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []
