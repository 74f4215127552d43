"""The report of `test`, `compare` and `verify`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from exframe.report.page import Page
from exframe.verification.evaluation import Evaluation
from exframe.verification.summary import summary


def write_report(
    path: str | os.PathLike[str],
    evaluation: Evaluation,
    *,
    title: str,
    curves: Mapping[str, pd.DataFrame] | None = None,
    notes: Sequence[str] = (),
) -> Path:
    """Write the page."""
    page = Page(title)
    page.verdict(evaluation.verdict)
    page.table(summary(evaluation.scores, evaluation.cases))
    page.bullets([*notes, *evaluation.notes])
    return page.write(path)
