"""The Python blocks of the manual run: each page from top to bottom, in one namespace and a folder of its own."""

import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^( *)```python[^\n]*\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]


def run_page(page):
    text = page.read_text(encoding="utf-8")
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == len(re.findall(r"^ *```python", text, re.MULTILINE)), "a block is not closed"
    namespace = {"__name__": "__main__"}
    for block in blocks:
        code = re.sub(rf"(?m)^{block[1]}", "", block[2])
        blank_lines = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback gives the page's line
        exec(compile(blank_lines + code, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flight.csv").write_text("t,x,y\n" + "".join(f"{t},{t**1.5},{t % 3}\n" for t in range(30)))  # the reader's own
    dtype = torch.get_default_dtype()
    try:
        with torch.random.fork_rng(devices=[]):
            run_page(page)
    finally:
        torch.set_default_dtype(dtype)


def test_a_broken_block_fails_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nzero = 0\n```\n1. A step\n   ```python\n   1 / zero\n   ```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run_page(page)
    assert caught.traceback[-1].lineno + 1 == 6
