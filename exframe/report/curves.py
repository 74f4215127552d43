"""Training curves."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from exframe.report import style

_PARTS = {"train_loss": "training", "val_loss": "validation"}


def training_curves(curves: Mapping[str, pd.DataFrame]) -> Figure | None:
    """A panel for each log, with columns `epoch`, `train_loss` and `val_loss`, or None if none has a loss."""
    logs = {name: log.reindex(columns=["epoch", *_PARTS]).groupby("epoch").mean() for name, log in curves.items()}
    logs = {name: log for name, log in logs.items() if log.notna().any(axis=None)}
    if not logs:
        return None
    figure, axes = style.panels(len(logs), 4, (2.7, 2.4) if len(logs) > 3 else (3.4, 2.6))
    for panel, (name, log) in zip(axes, logs.items(), strict=True):
        for index, part in enumerate(_PARTS):
            loss = log[part].dropna()
            panel.plot(loss.index, loss, **style.series(index, markersize=3 if len(loss) < 40 else 0))
        if log["val_loss"].notna().any():
            panel.axvline(log["val_loss"].idxmin(), color=style.GREY, linewidth=0.8, linestyle=":")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        style.label(panel, "Epoch", "Loss (the head's own units)", name)
    style.legend(figure, _PARTS.values())
    return figure
