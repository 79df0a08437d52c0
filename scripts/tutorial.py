"""The tutorial's pictures, from its own code: ``python -m scripts.tutorial``."""

import re
from pathlib import Path
from typing import Any
from unittest import mock

from matplotlib import pyplot

DOCS = Path(__file__).parents[1] / "docs"


def run(folder: Path, seed: int = 0) -> dict[str, Any]:
    """Run the page's code, and save each figure that it shows under the name of its next picture."""
    text, scope = (DOCS / "tutorial.md").read_text(encoding="utf-8"), dict[str, Any]()
    names = iter(re.findall(r"\]\(images/(.*?)\)", text))

    def show() -> None:
        pyplot.savefig(folder / next(names), dpi=90, bbox_inches="tight")
        pyplot.close("all")

    with mock.patch.object(pyplot, "show", show):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(block.replace("seed=0", f"seed={seed}"), scope)
    return scope


if __name__ == "__main__":
    run(DOCS / "images")
