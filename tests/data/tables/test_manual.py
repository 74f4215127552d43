import dataclasses
import re
from pathlib import Path

import yaml

from exframe.data import quality
from exframe.data.tables import read_table, variables
from exframe.data.tables.reading import Reading

PAGE = (Path(__file__).parents[3] / "docs/files.md").read_text(encoding="utf-8")


def test_the_example(tmp_path):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE, re.S))
    settings = yaml.safe_load(blocks["yaml"])["data"]["init_args"]
    path = tmp_path / settings["observations"]
    path.write_text(blocks["text"], encoding="utf-8")
    table = read_table(path, columns=settings["columns"], reading=settings["reading"])
    screening = {key: settings[key] for key in ("missing_values", "valid_range", "units")}
    table, _ = quality.screen(table, variables(table), **screening)
    assert table.to_csv(index=False, lineterminator="\n") == blocks["csv"]


def test_every_setting_and_code_is_on_the_page():
    assert [field.name for field in dataclasses.fields(Reading) if f"`{field.name}`" not in PAGE] == []
    assert {str(code) for code in (*quality.CODES, *quality.POSITIVE_CODES)} <= set(
        re.findall(r"-?\d+(?:\.\d+)?", PAGE)
    )
