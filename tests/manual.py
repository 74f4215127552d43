"""The examples in the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def examples(page, language=r"\w+"):
    """The code blocks of one language, or of all, in their order."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [code for name, code in blocks if re.fullmatch(language, name)]
