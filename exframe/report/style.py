"""How every figure looks. Series differ in marker and dash as well as in colour, so none needs colour vision."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

# Okabe and Ito's palette, without the yellow that fades on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#767676"
SEQUENTIAL = "viridis"
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_DASHES = ("-", "--", "-.", ":")


def plain(text: object) -> str:
    """Text that Matplotlib shows as it is, even with dollar signs."""
    return str(text).replace("$", r"\$")


def series(index: int, **changes: Any) -> dict[str, Any]:
    """The keywords of `plot` for a figure's `index`-th series, with any `changes`."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 4.5,
        "linewidth": 1.5,
        **changes,
    }


def panels(
    count: int = 1, columns: int = 3, size: tuple[float, float] = (3.4, 2.9), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in rows of `columns`, each `size` inches. `options` go to `subplots`.

    It is made without pyplot, so it needs no display and no closing.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    layout = ConstrainedLayoutEngine(w_pad=0.06, h_pad=0.06)
    figure = Figure(figsize=(max(size[0] * columns, 4.8), size[1] * rows + 0.35), layout=layout)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e4e4e4", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=8.5)
    return figure, axes[:count]


def label(panel: Axes, x: str, y: str, title: str = "") -> None:
    """Name both axes, with their units, and the panel."""
    panel.set_xlabel(plain(x), fontsize=9)
    panel.set_ylabel(plain(y), fontsize=9)
    # A given height spares Matplotlib measuring the axes again for each title.
    panel.set_title(plain(title), fontsize=10, loc="left", y=1)


def legend(figure: Figure, names: Iterable[object], styles: Sequence[dict[str, Any]] | None = None) -> None:
    """One legend above all panels. The styles default to `series` in order."""
    texts = [plain(name) for name in names]
    handles = [Line2D([], [], **(styles[index] if styles else series(index))) for index in range(len(texts))]
    inches = [0.75 + 0.075 * len(text) for text in texts] or [1]
    across = len(inches) if sum(inches) <= figure.get_figwidth() else max(1, int(figure.get_figwidth() / max(inches)))
    figure.set_figheight(figure.get_figheight() + 0.2 * ((len(texts) - 1) // across))
    options = {"ncols": across, "frameon": False, "fontsize": 9, "handlelength": 2.8}
    figure.legend(handles, texts, loc="outside upper center", **options)


def with_intervals(panel: Axes, x: Any, value: Any, low: Any, high: Any, index: int) -> None:
    """Draw a series with a bar for each interval."""
    style = series(index)
    panel.vlines(x, low, high, color=style["color"], linewidth=1.1, alpha=0.6)
    panel.plot(x, np.where(np.isfinite(value), value, np.nan), **style)


def plain_ticks(axis: Any) -> None:
    """Label a logarithmic axis 0.001 rather than with powers of ten."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
