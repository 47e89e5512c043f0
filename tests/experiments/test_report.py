"""The report page, the plotting helpers, and curves in TensorBoard."""

import math
import re

import matplotlib
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hybridfilt.experiments.cli.terminal import format_cell, format_table
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.board import Board
from hybridfilt.experiments.report.page import Plot, Section, Table, write_page


def test_the_page_is_escaped_and_self_contained(tmp_path):
    name = '<b x="1">$\\bad{$ 細胞'
    before = matplotlib.rcParams["text.parse_math"]
    with plots.style():
        figure, axes = plots.panel(name, "y", size=(3, 2))
        axes.semilogy([0.01, 100], label=name)
    write_page(tmp_path / "page", name, name, [Section(name, name, Table([name], [[name]], name), Plot(figure, name))])
    page = (tmp_path / "page").read_text()
    assert "<b " not in page
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [name]
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"]
    assert "0.01" in [axes.yaxis.get_major_formatter()(tick) for tick in axes.get_yticks()]
    assert matplotlib.rcParams["text.parse_math"] == before


def test_lost_runs_stay_visible():
    samples = {"method": torch.tensor([2.0, math.nan, 1.0, math.inf])}
    _, (left, right) = plots.panels([("", "")] * 2)
    plots.boxes(left, samples)
    plots.distributions(right, samples)
    assert left.get_xticklabels()[0].get_text() == "method\n(2 not finite)"
    assert right.lines[0].get_xydata().tolist() == [[1, 0.25], [2, 0.5]]


@pytest.mark.parametrize(
    ("value", "text"),
    [(torch.tensor(0.123456), "0.1235"), (123456.7, "123457"), (10**12, str(10**12)), (math.nan, "-"), (2e-9, "2e-09")],
)
def test_numbers_are_short(value, text):
    assert format_cell(value) == text


def test_a_wide_table_continues_below():
    assert format_table(["m", "one", "two"], [["a", 1, 2]], width=8) == "m  one\na    1\n\nm  two\na    2"


def test_a_long_curve_is_thinned_and_keeps_its_ends(tmp_path):
    curve = torch.arange(5000.0)
    curve[0] = math.nan
    log = Board(tmp_path, "")
    log.log_series("curve", curve)
    log.close()
    points = EventAccumulator(str(tmp_path)).Reload().Scalars("1 curves/curve")
    assert (len(points), points[0].step, points[-1].step) == (1000, 1, 4999)
    assert all(point.value == point.step for point in points)
