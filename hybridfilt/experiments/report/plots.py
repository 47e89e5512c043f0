"""The look of every plot, and the plots that several reports share. Nothing here touches pyplot.

A job runs inside :func:`style`, so any figure that it makes has the palette and never parses text as mathematics:
names from a file are safe in titles and legends. Write symbols in Unicode (λ, m/s²), not between dollar signs.
"""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogFormatterSciNotation
from numpy.typing import NDArray

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness. Yellow is faint, so last.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
GREY = "#8793A1"  # for measurements and other background
DOTS_PER_INCH = 130
_DASHES = ("-", "--", ":")

_STYLE = {
    "axes.prop_cycle": cycler(linestyle=_DASHES) * cycler(color=PALETTE),
    "axes.axisbelow": True,
    "axes.edgecolor": "#4A5868",
    "axes.formatter.limits": (-4, 7),
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "agg.path.chunksize": 10_000,
    "figure.constrained_layout.use": True,
    "grid.color": "#E4E8ED",
    "image.cmap": "viridis",
    "legend.edgecolor": "none",
    "legend.fontsize": 9,
    "text.parse_math": False,
}


def style() -> AbstractContextManager[None]:
    """The style of the reports, whatever the user's matplotlibrc says. It lasts for a ``with`` block only."""
    return matplotlib.style.context(["default", _STYLE])


def label(quantity: str, unit: str = "") -> str:
    """An axis label such as ``Error (m)``. An unknown unit, as ``Tracks`` gives it, is the file's own."""
    return f"{quantity} ({unit or 'units of the file'})"


def panel(x_label: str, y_label: str, *, size: tuple[float, float] = (8.0, 4.0)) -> tuple[Figure, Axes]:
    """A figure with one labelled pair of axes. ``size`` is in inches; a page is 9.5 wide."""
    figure, axes = panels([(x_label, y_label)], size=size)
    return figure, axes[0]


def panels(
    labels: Sequence[tuple[str, str]], *, columns: int = 1, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure with one pair of axes for each ``(x label, y label)``, filled row by row."""
    rows = math.ceil(len(labels) / columns)
    figure = Figure(figsize=size or (9.5, rows * (2.4 if columns == 1 else 3.4)))
    axes = [figure.add_subplot(rows, columns, index + 1, xlabel=x, ylabel=y) for index, (x, y) in enumerate(labels)]
    return figure, axes


def legend(figure: Figure) -> None:
    """One legend above the figure for everything labelled in it, where it hides no data."""
    entries = {
        text: handle for axes in figure.axes for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = max(1, int(figure.get_figwidth() * 13) // (max(map(len, entries)) + 8))
        drawn = figure.legend(entries.values(), entries, loc="outside upper left", ncols=columns)
        for handle in filter(None, drawn.legend_handles):
            handle.set_alpha(1.0)


def array(values: Any) -> NDArray[np.float64]:
    """A tensor (from any device, with or without gradient) or a sequence, as NumPy."""
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values).astype(np.float64)


def boxes(axes: Axes, samples: Mapping[str, Any]) -> None:
    """A box plot for each named ``(runs,)`` sample. Values that are not finite are counted under its name."""
    every = [array(sample).ravel() for sample in samples.values()]
    finite = [sample[np.isfinite(sample)] for sample in every]
    lost = [len(sample) - len(kept) for sample, kept in zip(every, finite, strict=True)]
    names = [f"{name}\n({count} not finite)" if count else name for name, count in zip(samples, lost, strict=True)]
    drawn = axes.boxplot(
        finite,
        tick_labels=names,
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"markersize": 3, "markeredgecolor": GREY},
    )
    for index, box in enumerate(drawn["boxes"]):
        box.set_facecolor((PALETTE[index % len(PALETTE)], 0.55))
    axes.grid(False, axis="x")
    if max(map(len, samples)) * len(samples) > axes.bbox.width / 8:  # about 8 pixels a letter
        axes.set_xticks(axes.get_xticks(), names, rotation=30, ha="right", rotation_mode="anchor")


def distributions(axes: Axes, samples: Mapping[str, Any]) -> None:
    """The cumulative distribution of each named sample. One with values that are not finite ends below 1."""
    for name, sample in samples.items():
        values = array(sample).ravel()
        finite = np.sort(values[np.isfinite(values)])
        kept = np.unique(np.linspace(0, len(finite) - 1, min(len(finite), 2000)).astype(int))
        axes.step(finite[kept], (kept + 1) / max(1, len(values)), where="post", label=name)
    axes.set_ylim(0, 1.02)


def paths(axes: Axes, points: Any, lengths: Any = None, **line: Any) -> None:
    """Tracks in the plane at equal scales, as one artist that gets fainter as they get more.

    Args:
        axes: Where to draw.
        points: ``(rows, 2)``, the tracks end to end.
        lengths: ``(tracks,)``; by default there is one track.
        line: Options of a LineCollection, such as ``color`` and ``label``.
    """
    tracks = np.split(array(points), [] if lengths is None else array(lengths).astype(int).cumsum()[:-1])
    faintness = float(np.clip(4 / np.sqrt(len(tracks)), 0.15, 1.0))
    options = {"color": PALETTE[0], "alpha": faintness, "linewidth": 0.5 + 0.7 * faintness, **line}
    axes.add_collection(LineCollection([track[np.isfinite(track).all(1)] for track in tracks], **options))
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")


class _PlainLogLabels(LogFormatterSciNotation):
    """Labels the ticks that matplotlib would, but without its mathematical markup."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}".replace("-", "−") if super().__call__(x, pos) else ""


def to_png(figure: Figure) -> bytes:
    """Render ``figure``, with a `legend` if it has none. The same figure gives the same bytes."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
            axis.set_major_formatter(_PlainLogLabels())
        if isinstance(axis.get_minor_formatter(), LogFormatterSciNotation):
            axis.set_minor_formatter(_PlainLogLabels())
    content = io.BytesIO()
    with style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        if not figure.legends:
            legend(figure)
        figure.savefig(content, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return content.getvalue()
