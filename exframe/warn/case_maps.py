"""The picture of one case, as in the figures 11 to 13 of Bouttier and Marchal (2024)."""

import os
from collections.abc import Sequence
from string import ascii_lowercase

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from exframe.data.fields import Grid
from exframe.report import style
from exframe.warn.canvas import Canvas
from exframe.warn.maps import value_colours
from exframe.warn.rule import Rule

# Amounts run over powers of ten, so their classes do too.
_CLASSES = np.outer(10.0 ** np.arange(-9, 9), [1, 2, 3, 5, 7.5]).ravel()
_MOST_CLASSES = 11


def draw(
    maps: dict[str, tuple[str, Grid, np.ndarray]],
    heading: str,
    rule: Rule,
    area: Sequence[float] | None,
    path: str | os.PathLike[str],
) -> None:
    """Each map has a title, a grid and values. All but the probability share one scale."""
    canvas = Canvas(maps["control"][1], len(maps), 3, f"{heading}. Grey marks what is missing.", area)
    values = np.concatenate([flat[np.isfinite(flat)] for name, (_, _, flat) in maps.items() if name != "probability"])
    edges, colours = _edges(values, rule), value_colours(rule)
    shades = list(colours(np.linspace(0, 1, len(edges) - 1)))
    classes = ListedColormap(["white", *shades[1:]] if edges[0] == 0 and not rule.below else shades)
    for index, (panel, (name, (title, grid, flat))) in enumerate(zip(canvas.panels, maps.items(), strict=True)):
        title = f"({ascii_lowercase[index % 26]}) {title}"
        if name == "probability":
            canvas.show(panel, grid, flat, title, colormaps["Oranges"], False, vmin=0, vmax=1)
            continue
        bar = canvas.show(panel, grid, flat, title, classes, rule.below, norm=BoundaryNorm(edges, classes.N, clip=True))
        bar.set_ticks(edges.tolist(), labels=[f"{edge:g}" for edge in edges])
        bar.set_label(style.plain(rule.units))
    canvas.save(path)


def _edges(values: np.ndarray, rule: Rule) -> np.ndarray:
    low, high = float(values.min()), float(values.max())
    if not rule.below and high > 0 and 0 <= low < high / 30:
        last = int(np.searchsorted(_CLASSES, high)) + 1
        return np.append(0, _CLASSES[max(0, last - _MOST_CLASSES) : last])
    return np.asarray(MaxNLocator(_MOST_CLASSES).tick_values(low, max(high, low + 1e-3)))
