"""A comparison for each value of one setting, and a table of them all (Bülte et al. 2025, Table 1)."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from exframe import distributed
from exframe.config.experiment import Experiment
from exframe.config.layers import Config
from exframe.errors import ExframeError
from exframe.verification.cases import event_keys
from exframe.verification.evaluation import Evaluation
from exframe.verification.rows import select
from exframe.verification.spreadsheet import write_csv
from exframe.workflows import runs
from exframe.workflows.compare import compare
from exframe.workflows.entrants import slug


def compare_each(
    config: Config, key: str, values: Sequence[Any], out: str | None, overrides: Mapping[str, Any], refit: bool | str
) -> None:
    """Run `compare` in a folder for each value of the dotted `key`, and write `table.csv` beside those."""
    names = {slug(f"{key.rpartition('.')[2]}={value}"): value for value in values}
    if not values or len(names) < len(values):
        raise ExframeError("--each takes a setting and then different values, as in --each data.lead 24 72 120.")
    # All are checked before the first is trained.
    settings = [Experiment(config, {**overrides, key: value}).settings for value in values]
    folder, rows = Path(out or runs.default_folder(config, "each", settings)), {}
    for name, value in names.items():
        rows[str(value)] = _main_scores(
            compare(config, folder / name, overrides={**overrides, key: value}, refit=refit)
        )
    table = pd.concat(rows, names=[key]).reset_index(0)
    distributed.on_first(lambda: _publish(table, key, folder / "table.csv"))


def _main_scores(evaluation: Evaluation) -> pd.DataFrame:
    """Over all leads: the CRPS, the Brier score of the first event, and the quantile scores."""
    scores = evaluation.overall
    brier = select(scores, metric="brier", **event_keys(evaluation.layout)[0])
    crps, quantile = (scores[scores["metric"].str.startswith(name)] for name in ("crps", "quantile_score"))
    return pd.concat([crps, brier, quantile]).drop(columns="lead")


def _publish(scores: pd.DataFrame, key: str, path: Path) -> None:
    write_csv(scores, path)
    metrics, table = list(scores["metric"].unique()), Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate([key, "model", *metrics]):
        title = Text(name if index < 2 else name.replace("_", " "))
        table.add_column(title, justify="left" if index < 2 else "right", no_wrap=index < 2)
    for value, rows in scores.groupby(key, sort=False):
        wide = rows.pivot_table("value", "model", "metric", "first", sort=False).reindex(columns=metrics)
        for index, (model, row) in enumerate(wide.iterrows()):
            cells = [Text("" if pd.isna(x) else f"{x:#.4g}", "bold" * bool(x == wide[m].min())) for m, x in row.items()]
            table.add_row(Text("" if index else str(value)), Text(str(model)), *cells)
    Console().print(table, Text(f"Wrote {path}"))
