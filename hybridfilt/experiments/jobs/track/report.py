"""The report of the main job."""

from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hybridfilt.data import Tracks
from hybridfilt.data.reading import counted
from hybridfilt.experiments.jobs.reporting import comparison, rivals_table, settings_rows
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.learning.parts import measures_position, motion_axes
from hybridfilt.learning.scoring.diagnostics import (
    best_rival,
    error_without_networks,
    explained_shares,
    running_curves,
    running_mean,
)
from hybridfilt.learning.scoring.rows import Columns
from hybridfilt.learning.scoring.scorer import Evaluation
from hybridfilt.learning.tracking.spread import QUANTILE
from hybridfilt.learning.tracking.tracker import Tracker

_CLOSE_UP = 200  # rows
_LEAST_GAIN = 0.01  # the share of the error that the networks must save to be credited


@dataclass(frozen=True)
class Page:
    name: str
    tracks: Tracks
    tracker: Tracker
    scores: Evaluation
    smoothed: Columns
    lead: float | None

    @property
    def _found(self) -> Columns:
        return self.scores.columns[self.name]

    @property
    def _rows(self) -> Tensor:
        """Those of the longest track, which the plots over time show."""
        return self.tracks.rows(self.tracks.lengths.argmax()[None])

    @property
    def _time_label(self) -> str:
        which = f" in track {self.tracks.names[int(self.tracks.lengths.argmax())][:30]}" if len(self.tracks) > 1 else ""
        return plots.label(f"Time{which}", self.tracks.time_unit)

    @property
    def _ahead(self) -> str:
        if self.lead is not None:
            return " ".join(filter(None, [f"{self.lead:g}", self.tracks.time_unit, "ahead"]))
        return f"{counted(self.scores.horizon, 'row')} ahead"

    def answer(self) -> str:
        if not self._found["error"][self.scores.scored].isfinite().any():
            return f"The tracks were filtered, but are too short to score a forecast {self._ahead}."
        error, learns = self.scores[self.name]["forecast_rmse"], self.tracker.fitting.method.endswith("apbm")
        size, beside = f"{error:.3g} {self.tracks.position_unit}".strip(), comparison(self.scores, self.name)
        answer = f"With {self.name}, forecasts {self._ahead} are off by {size} (RMS): {beside}."
        if learns and error >= (1 - _LEAST_GAIN) * error_without_networks(self.scores, self.name):
            answer += " The networks add nothing here."
        if self.scores.across_gaps:
            answer += f" Left out, as they span a long gap: {self.scores.across_gaps:,} forecasts."
        return answer

    def sections(self) -> list[Section]:
        return [self._forecasts(), *self._shares(), self._estimates(), *self._modes(), self._settings()]

    def series(self) -> dict[str, Tensor]:
        return running_curves(self.scores, self.name, self._rows)

    def _over_time(self, first: str, second: str | None) -> tuple[Figure, list[Axes]]:
        """A panel with the label ``first``, and one below it if there is a ``second``."""
        labels = [(self._time_label, label) for label in (first, second) if label]
        return plots.panels(labels, size=(9.5, 5 if second else 3))

    def _forecasts(self) -> Section:
        rows, curves = self._rows, self.series()
        time, learns = self.tracks.time[rows], "trust" in curves
        error_label = plots.label("RMS error", self.tracks.position_unit)
        figure, axes = self._over_time(error_label, "Weight of APBM's forecast" if learns else None)
        compared = dict.fromkeys([self.name, "physics_tuned", best_rival(self.scores)])
        for name, colour in zip(compared, plots.PALETTE, strict=False):
            layer = 3 if name == self.name else 2
            axes[0].plot(time, curves[f"forecast_error/{name}"], color=colour, label=name, zorder=layer)
        axes[0].set_ylim(bottom=0)
        if learns:
            axes[1].plot(time, curves["trust"])
            axes[1].set_ylim(-0.02, 1.02)
        leading = float(time[0]), float(time[int((~self.scores.scored[rows]).sum())])
        for panel in axes:
            panel.axvspan(*leading, color=plots.GREY, alpha=0.15, linewidth=0, label="leading part")
        plot = Plot(figure, "The running error. Settings come from the leading part, and scores from the rest.")
        return Section("Forecast error", rivals_table(self.scores, self.name), plot)

    def _shares(self) -> list[Section]:
        if not (rows := list(explained_shares(self.scores, self.name).items())):
            return []
        caption = (
            "Shares of the squared displacement that is forecast, on the scored rows. A negative share adds error."
        )
        return [Section("What explains the motion", Table(["Part", "Share (%)"], rows, caption))]

    def _estimates(self) -> Section:
        rows = self._rows[-_CLOSE_UP:]
        plane = [self._plane()] if motion_axes(self.tracker.model.dynamics) > 1 else []
        return Section("Tracks and forecasts", *plane, self._close_up(rows), self._states(rows, self.tracker.names))

    def _close_up(self, rows: Tensor) -> Plot:
        tracks, found, columns = self.tracks, self._found, self.tracks.axes[:6]
        labels = [(self._time_label, kind + axis) for axis in columns for kind in ("", "Error in ")]
        figure, axes = plots.panels(labels, columns=2, size=(9.5, 0.8 + 2.2 * len(columns)))
        time, later = tracks.time[rows], tracks.time[rows] + self.scores.targets.lead[rows]
        blue, style = plots.PALETTE[0], "-" if tracks.station is None else "+"  # stations take turns
        for index, (left, right) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
            left.plot(time, tracks.position[rows, index], ".", color=plots.GREY, markersize=4, label="measured")
            left.plot(
                later, found["forecast_measurement"][rows, index], style, color=blue, linewidth=1, label="forecast"
            )
            band = QUANTILE * found["forecast_std"][rows, index]
            right.fill_between(later, -band, band, color=blue, alpha=0.2, linewidth=0, label="±1.645 forecast_std")
            right.plot(later, found["error"][rows, index], ".", color=plots.PALETTE[1], markersize=3, label="error")
        unit = tracks.position_unit or "the units of the file"
        caption = f"The last rows, and the forecasts made {self._ahead}, in {unit}."
        if (coverage := self.scores[self.name]["coverage"]) >= 0:
            caption += f" The band holds {coverage:.1%} of the errors on all scored rows."
        return Plot(figure, caption)

    def _plane(self) -> Plot:
        tracks, found = self.tracks, self._found
        figure, plane = plots.panel(*(plots.label(axis, tracks.position_unit) for axis in "xy"), size=(8.0, 5.5))
        plots.paths(plane, found["mean"][:, :2], tracks.lengths, label="filtered", color=plots.PALETTE[0])
        plots.paths(plane, self.smoothed["mean"][:, :2], tracks.lengths, label="smoothed", color=plots.PALETTE[2])
        if found["outlier"].any() and measures_position(self.tracker.model):
            outliers = tracks.position[found["outlier"], :2].T
            plane.plot(*outliers, "x", color=plots.PALETTE[1], markersize=4, label="set aside as an outlier")
        if tracks.station is not None:
            plane.plot(*tracks.station[:5000, :2].unique(dim=0).T, "^", color=plots.GREY, label="station")
        return Plot(figure, "The tracks in the plane.")

    def _states(self, rows: Tensor, names: tuple[str, ...]) -> Plot:
        """Those that are not measured, where a smoother shows most."""
        measured = len(self.tracks.axes)
        first = measured if measures_position(self.tracker.model) and len(names) > measured else 0
        shown, time = range(first, min(first + 3, len(names))), self.tracks.time[rows]
        figure, axes = plots.panels([(self._time_label, names[index]) for index in shown])
        for index, panel in zip(shown, axes, strict=True):
            mean, band = self.smoothed["mean"][rows, index], QUANTILE * self.smoothed["std"][rows, index]
            panel.fill_between(time, mean - band, mean + band, color=plots.PALETTE[2], alpha=0.2, linewidth=0)
            panel.plot(time, self._found["mean"][rows, index], color=plots.PALETTE[0], linewidth=1, label="filtered")
            panel.plot(time, mean, color=plots.PALETTE[2], linewidth=1, label="smoothed, with its 90% band")
        return Plot(figure, "States on the last rows: filtered from the rows so far, and smoothed from all rows.")

    def _modes(self) -> list[Section]:
        if not self.tracker.modes:
            return []
        rows, columns, modes = self._rows, self._found, self.tracker.modes
        time, adapts = self.tracks.time[rows], "noise_scale" in columns
        figure, axes = self._over_time("Probability (running mean)", "Sensor variance ÷ tuned" if adapts else None)
        shares = [running_mean(values, 200) for values in columns["mode_probabilities"][rows].T]
        axes[0].stackplot(time, *shares, labels=modes, colors=plots.PALETTE, linewidth=0)
        axes[0].set_ylim(0, 1)
        if adapts:
            axes[1].semilogy(time, columns["noise_scale"][rows].clamp_max(1e4), linewidth=0.7)
        table = Table(
            ["Mode", "Mean probability"], list(zip(modes, columns["mode_probabilities"].mean(0), strict=True))
        )
        return [Section("Modes", Plot(figure, "Which mode explains the track, over time."), table)]

    def _settings(self) -> Section:
        fitting = self.tracker.fitting
        caption = "The tuned physics and sensor. Noise levels are variances or their intensities."
        items: list[Any] = [Table(["Setting", "Value"], settings_rows(self.tracker.model, ("prior",)), caption)]
        count = int(self._found["outlier"].sum())
        screened = f"Rows set aside as outliers: {count:,}. They stay in states.csv, and count in the forecast error."
        items.append("Outliers were not screened." if self.tracker.screen is None else screened)
        if fitting.trials:
            header = ["Process noise ÷ physics'", "Variance of weights", "Drift", "Error ÷ physics'", "Runs"]
            trials = [[*setting, ratio, "yes" if chosen else ""] for setting, ratio, chosen in fitting.trials]
            items.append(Table(header, trials, "The settings of APBM, each scored alone on leading rows."))
        return Section("How the settings were chosen", *items, *fitting.notes)
