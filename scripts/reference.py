"""A hook for MkDocs that turns `::: PACKAGE` into an entry for each name that the package exports.

The packages export lazily and some are installed under another name, so mkdocstrings cannot find the names itself.
"""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"^::: (\S+)$", _entries, markdown, flags=re.MULTILINE)


def _entries(line: re.Match[str]) -> str:
    package = line[1]
    if not (files := sorted(ROOT.joinpath(*package.split(".")).glob("__init__.py*"))):
        return line[0]
    imports = (node for node in ast.parse(files[-1].read_bytes()).body if isinstance(node, ast.ImportFrom))
    paths = {
        item.name: f"{resolve_name('.' * node.level + str(node.module), package)}.{item.name}"
        for node in imports
        for item in node.names
    }
    options = "    options: {show_root_heading: true, show_root_toc_entry: true}"
    return "\n\n".join(f"::: {paths[name]}\n{options}" for name in sorted(paths, key=str.swapcase))
