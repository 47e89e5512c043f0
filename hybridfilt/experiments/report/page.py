"""The parts of a report, and their rendering as one self-contained page. All text is plain, and is escaped."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hybridfilt.experiments.cli.terminal import format_cell
from hybridfilt.experiments.report import plots


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers. Numbers (0-d tensors too) get four significant digits; None and NaN get a dash."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""


@dataclass(frozen=True)
class Plot:
    """A figure, with a caption that says what to see in it. It goes to TensorBoard too."""

    figure: Figure
    caption: str = ""


class Section:
    """A heading and what stands under it, in order. A string is a paragraph."""

    def __init__(self, title: str, *items: str | Table | Plot | Figure) -> None:
        self.title = title
        self.items = [Plot(item) if isinstance(item, Figure) else item for item in items]


def write_page(path: Path, title: str, answer: str, sections: Sequence[Section]) -> dict[str, bytes]:
    """Write the page, and return its plots as PNG data, named by section and number."""
    images: dict[str, bytes] = {}
    body = [f"<header><p>hybridfilt · {escape(title)}</p><h1>{escape(answer)}</h1></header>"]
    for section in sections:
        body.append(f"<section><h2>{escape(section.title)}</h2>")
        for item in section.items:
            if isinstance(item, Plot):
                png = images[f"{section.title}/{len(images) + 1}"] = plots.to_png(item.figure)
                body.append(_figure(item, png, section.title))
            else:
                body.append(_table(item) if isinstance(item, Table) else f"<p>{escape(item)}</p>")
        body.append("</section>")
    style = (files("hybridfilt.experiments.report") / "report.css").read_text(encoding="utf-8")
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>hybridfilt · {escape(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>",
    ]
    path.write_text("\n".join([*head, *body, "</body>\n</html>\n"]), encoding="utf-8", errors="replace")
    return images


def _figure(plot: Plot, png: bytes, title: str) -> str:
    source, width = base64.b64encode(png).decode(), round(plot.figure.get_figwidth() * 100)
    image = f'<img alt="{escape(plot.caption or title)}" width="{width}" src="data:image/png;base64,{source}">'
    return f"<figure>{image}{_caption(plot.caption)}</figure>"


def _table(table: Table) -> str:
    columns = zip(table.header, *table.rows, strict=True)
    marks = ["" if all(isinstance(cell, str) for cell in column[1:]) else ' class="number"' for column in columns]

    def row(cells: Sequence[Any], tag: str) -> str:
        pairs = zip(cells, marks, strict=True)
        return "<tr>" + "".join(f"<{tag}{mark}>{escape(format_cell(cell))}</{tag}>" for cell, mark in pairs) + "</tr>"

    head, body = row(table.header, "th"), "\n".join(row(cells, "td") for cells in table.rows)
    return f"<figure><table><thead>{head}</thead><tbody>\n{body}\n</tbody></table>{_caption(table.caption)}</figure>"


def _caption(text: str) -> str:
    return f"<figcaption>{escape(text)}</figcaption>" if text else ""
