"""A figure of maps of one area, with coasts, borders and a scale."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap

from exframe.data.fields import Grid
from exframe.errors import ExframeError
from exframe.files import replacing
from exframe.report import basemap, style

_MISSING = "#bdbdbd"


class Canvas:
    """`count` panels in rows of `columns`. They frame the `grid`, or the `area`: south, north, west and east."""

    def __init__(self, grid: Grid, count: int, columns: int, title: str, area: Sequence[float] | None = None) -> None:
        self.sphere, self.y, self.x = grid.on_sphere, grid.y[grid.located], grid.x[grid.located]
        if area is not None:
            south, north, west, east = area
            self.y, self.x = np.array([south, north]), np.array([west, east + 360 * (self.sphere and east < west)])
        elif self.sphere:
            self.x = basemap.longitudes(self.x)
        if self.sphere:
            height = basemap.shape(self.x, self.y, _is_sheet(grid, self._x_of(grid)))
        else:
            height = np.ptp(self.y) / max(np.ptp(self.x), 1e-9)
        self.figure, self.panels = style.panels(count, columns, (4.3, 3.1 * np.clip(height, 0.4, 1.4) + 0.9))
        self.figure.suptitle(style.plain(title), fontsize=11)
        self.upright, self.framed = 0.1 < height < 10, area is not None

    def show(
        self, panel: Axes, grid: Grid, values: np.ndarray, title: str, cmap: Colormap, low_on_top: bool, **scale: Any
    ) -> Colorbar:
        """Draw cells if the grid is one sheet in this projection, and dots if not. `scale` goes to Matplotlib."""
        x, options = self._x_of(grid), {"cmap": cmap.with_extremes(bad=_MISSING), "rasterized": True, **scale}
        drawn: Any
        if _is_sheet(grid, x):
            with warnings.catch_warnings():
                # A curved grid is not monotonic in longitude, which Matplotlib takes for a mistake.
                warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
                sheets = (array.reshape(grid.shape) for array in (x, grid.y, values))
                drawn = panel.pcolormesh(*sheets, shading="nearest", **options)
            panel.set_facecolor(_MISSING)
        else:
            # The worst values last, so that no warning is hidden.
            order = np.argsort(np.nan_to_num(-values if low_on_top else values, nan=-np.inf))
            size = float(np.clip(20_000 / len(grid), 1, 40))
            options |= {"edgecolors": style.GREY, "linewidths": 0.3 if size > 8 else 0, "plotnonfinite": True}
            # Over many dots, as over cells, the coasts must stay in sight.
            drawn = panel.scatter(
                x[order], grid.y[order], size, values[order], zorder=1 if size > 8 else 0.5, **options
            )
        if self.sphere:
            basemap.draw(panel, self.x, self.y)
        else:
            panel.grid(False)
            panel.locator_params(nbins=5)
            panel.set_aspect(1 if self.upright else "auto")
            if self.framed:
                panel.set(xlim=tuple(self.x), ylim=tuple(self.y))
        names = ("Longitude (°)", "Latitude (°)") if self.sphere else ("x (km)", "y (km)")
        style.label(panel, *names, title)
        bar = self.figure.colorbar(drawn, ax=panel, shrink=0.85)
        bar.ax.tick_params(labelsize=8.5)
        return bar

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the picture."""
        if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ExframeError(f"Cannot draw {path}. End the picture's name in .png, .pdf, .svg or .jpg.")
        with replacing(path) as temporary:
            self.figure.savefig(temporary, dpi=110)

    def _x_of(self, grid: Grid) -> np.ndarray:
        """Longitudes are turned so that they lie around the middle of the frame."""
        if not self.sphere:
            return grid.x
        return grid.x - 360 * np.round((grid.x - (self.x.min() + self.x.max()) / 2) / 360.000001)


def _is_sheet(grid: Grid, x: np.ndarray) -> bool:
    if len(grid.shape) != 2 or min(grid.shape) < 2 or len(grid.located) < len(grid):
        return False
    return bool(max(np.abs(np.diff(x.reshape(grid.shape), axis=axis)).max() for axis in (0, 1)) <= 0.5 * np.ptp(x))
