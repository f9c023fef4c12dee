"""Run the code on the README and the manual's pages.

A ``text`` block right after a ``python`` block shows what that code prints. As a script
(``make refresh-docs``), this rewrites those blocks and remakes the pictures in docs/images.
"""

import io
import re
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def run(page):
    """Yield each block of the page, with what its code prints."""
    namespace = {"__name__": "page"}
    # pandas would otherwise fit its tables to the terminal.
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        for block in BLOCK.finditer(page.read_text("utf-8")):
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(block["code"], page.name, "exec"), namespace)
            yield block, printed.getvalue()


def last_place(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def agree(shown, printed):
    """Whether the words are the same, and each decimal is within one in its last place."""
    first, second = (NUMBER.split(text) for text in (shown, printed))
    words = [
        ["".join(part.split()) for part in parts[::2]] for parts in (first, second)
    ]
    return words[0] == words[1] and all(
        abs(float(a) - float(b)) < 1.5 * min(last_place(a), last_place(b))
        for a, b in zip(first[1::2], second[1::2])
    )


def refresh(page):
    text = page.read_text("utf-8")
    for block, printed in reversed(list(run(page))):
        if block["shown"] is not None:
            start, end = block.span("shown")
            lines = (line.rstrip() for line in printed.strip("\n").splitlines())
            text = text[:start] + "\n".join(lines) + "\n" + text[end:]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    images = ROOT / "docs" / "images"
    with chdir(images):
        for page in PAGES:
            refresh(page)
    for saved in images.glob("*.pickle"):
        saved.unlink()
