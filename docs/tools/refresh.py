"""Run the code of pages, and write what it prints and draws into them.

    python docs/tools/refresh.py docs/first-steps.md docs/comparing.md

A `text` block straight after a `python` block gets that block's output. A picture that the code saves as NAME.png
goes to docs/figures, if the page shows figures/NAME.png.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

FIGURES = Path(__file__).resolve().parents[1] / "figures"
BLOCK = re.compile(r"(?P<source>```python\n(?P<code>.*?)```)(?P<shown>\n\n```text\n.*?```)?", re.S)


def refresh(page: Path) -> None:
    names = {"__name__": "page"}

    def with_output(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], names)
        return f"{block['source']}\n\n```text\n{printed.getvalue()}```" if block["shown"] else block[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png"):
            if f"figures/{picture.name})" in text:
                FIGURES.mkdir(exist_ok=True)
                shutil.copy(picture, FIGURES)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
