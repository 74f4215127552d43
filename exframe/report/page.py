"""One self-contained HTML page, built in reading order. Everything given to it is shown as text, never as markup."""

import base64
import io
import logging
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from exframe.files import replacing, write_text

log = logging.getLogger(__name__)
_DOTS_PER_INCH, _PIXELS_PER_INCH = 130, 100


class Page:
    """A report. Add to it in order, then `write` it."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._blocks: list[dict[str, Any]] = []
        self._pictures: dict[str, bytes] = {}

    def section(self, heading: str) -> None:
        """Start a section, which the page's menu links to."""
        self._blocks.append({"kind": "section", "text": heading, "id": f"section-{len(self._blocks)}"})

    def verdict(self, text: str) -> None:
        """A box with the first line in bold and any others as a list."""
        headline, *lines = text.splitlines()
        self._blocks.append({"kind": "verdict", "text": headline, "lines": lines})

    def text(self, paragraph: str) -> None:
        """A paragraph."""
        self._blocks.append({"kind": "text", "text": paragraph})

    def bullets(self, lines: Iterable[str]) -> None:
        """A list."""
        self._blocks.append({"kind": "bullets", "lines": list(lines)})

    def table(self, frame: pd.DataFrame, caption: str = "", *, folded: bool = False) -> None:
        """A table, with floats to four digits and NaN empty. A folded one shows only its caption until clicked."""
        rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False)]
        self._blocks.append({"kind": "table", "text": caption, "head": list(frame), "rows": rows, "folded": folded})

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """A figure, which is also saved as `<name>.png`."""
        if name in self._pictures:
            raise ValueError(f"The page already has a figure called {name}.")
        self._pictures[name] = png(figure)
        data, width = base64.b64encode(self._pictures[name]).decode(), round(figure.get_figwidth() * _PIXELS_PER_INCH)
        self._blocks.append({"kind": "figure", "text": caption, "name": name, "data": data, "width": width})

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Add a part that the page can do without. If making it fails, the page and the log say so in its place."""
        try:
            yield
        except Exception as error:
            sentence = f"The {what} could not be drawn ({type(error).__name__}: {error}). The scores are not affected."
            log.warning(sentence)
            log.debug("The cause:", exc_info=True)
            self.text(sentence)

    def write(self, path: str | os.PathLike[str]) -> Path:
        """Write the page, and its figures beside it: in `figures/` for `report.html`, else in `<name>-figures/`."""
        path = Path(path)
        folder = path.with_name("figures" if path.stem == "report" else f"{path.stem}-figures")
        for name, picture in self._pictures.items():
            with replacing(folder / f"{name}.png") as temporary:
                temporary.write_bytes(picture)
        source = resources.files("exframe.report").joinpath("page.html.j2").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
        write_text(path, template.render(title=self.title, blocks=self._blocks, version=metadata.version("exframe")))
        return path


def png(figure: Figure) -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return buffer.getvalue()


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:,.0f}"
    return str(value)
