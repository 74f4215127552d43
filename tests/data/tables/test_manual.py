import dataclasses
import re

import yaml
from manual import DOCS, examples

from exframe.data import quality
from exframe.data.tables import read_table, variables
from exframe.data.tables.options import Reading

PAGE = (DOCS / "files.md").read_text(encoding="utf-8")


def test_the_example(tmp_path):
    blocks = {language: examples("files.md", language)[0] for language in ("text", "yaml", "csv")}
    settings = yaml.safe_load(blocks["yaml"])["data"]["init_args"]
    path = tmp_path / settings["observations"]
    path.write_text(blocks["text"], encoding="utf-8")
    table = read_table(path, columns=settings["columns"], reading=settings["reading"])
    screening = {key: settings[key] for key in ("missing_values", "valid_range", "units")}
    table, _ = quality.screen(table, variables(table), **screening)
    assert table.to_csv(index=False, lineterminator="\n") == blocks["csv"]


def test_every_setting_and_code_is_on_the_page():
    assert [field.name for field in dataclasses.fields(Reading) if f"`reading.{field.name}`" not in PAGE] == []
    assert {str(code) for code in (*quality.CODES, *quality.POSITIVE_CODES["speed"])} <= set(
        re.findall(r"-?\d+(?:\.\d+)?", PAGE)
    )
