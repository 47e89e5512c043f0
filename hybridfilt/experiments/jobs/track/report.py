"""The report of the main job."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybridfilt.data import Tracks
from hybridfilt.experiments.jobs.track.filtering import Findings
from hybridfilt.experiments.jobs.track.leading import Leading
from hybridfilt.experiments.jobs.track.plan import Plan
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.learning.tuning import root_mean_square

_CLOSE_UP = 200  # rows


@dataclass(frozen=True)
class Page:
    name: str
    tracks: Tracks
    leading: Leading
    plan: Plan
    found: Findings
    scored: Tensor

    @property
    def _errors(self) -> tuple[float, float]:
        method, physics = (
            float(root_mean_square(columns["error"][self.scored]))
            for columns in (self.found.method, self.found.physics)
        )
        return method, physics

    @property
    def _rows(self) -> Tensor:
        """Those of the longest track, which the plots over time show."""
        return self.tracks.rows(self.tracks.lengths.argmax()[None])

    @property
    def _time_label(self) -> str:
        which = f" in track {self.tracks.names[int(self.tracks.lengths.argmax())][:30]}" * (len(self.tracks) > 1)
        return plots.label(f"Time{which}", self.tracks.time_unit)

    def answer(self) -> str:
        (method, physics), ahead = self._errors, f"{self.leading.horizon} row{'s' * (self.leading.horizon > 1)} ahead"
        if not self.found.method["error"][self.scored].isfinite().any():
            return f"The tracks were filtered, but are too short to score a forecast {ahead}."
        size = f"{method:.3g} {self.tracks.position_unit}".strip()
        if self.plan.build is None or not physics:
            why = "" if self.name == "physics" else "A network did not help here, so the tuned physics stands. "
            return (
                f"{why}Its forecasts {ahead} are off by {size} (RMS)."
                if why
                else f"The tuned physics forecasts {ahead} to within {size} (RMS)."
            )
        change = f"{abs(1 - method / physics):.1%} {'less' if method <= physics else 'more'}"
        return (
            f"With {self.name}, forecasts {ahead} are off by {size} (RMS), {change} than with the best-tuned physics."
        )

    def sections(self) -> list[Section]:
        return [self._forecasts(), self._shares(), self._estimates(), *self._modes(), self._settings()]

    def series(self) -> dict[str, Tensor]:
        rows, both = self._rows, {self.name: self.found.method, "physics_tuned": self.found.physics}
        curves = {
            f"forecast_error/{name}": _running(columns["error"][rows].square().sum(-1)).sqrt()
            for name, columns in both.items()
        }
        curves |= {f"nis/{name}": _running(columns["nis"][rows]) for name, columns in both.items()}
        return curves | {
            field: self.found.method[field][rows] for field in ("trust", "noise_scale") if field in self.found.method
        }

    def _forecasts(self) -> Section:
        rows, unit, curves = self._rows, self.tracks.position_unit, self.series()
        time, guard = self.tracks.time[rows], "trust" in curves
        labels = [plots.label("Running RMS error", unit), *["Trust in the network (0 to 1)"] * guard]
        figure, axes = plots.panels([(self._time_label, label) for label in labels], size=(9.5, 3 + 2 * guard))
        for name, colour in (("physics_tuned", plots.PALETTE[1]), (self.name, plots.PALETTE[0])):
            axes[0].plot(time, curves[f"forecast_error/{name}"], color=colour, label=name)
        axes[0].set_ylim(bottom=0)
        if guard:
            axes[1].plot(time, curves["trust"])
            axes[1].set_ylim(-0.02, 1.02)
        for panel in axes:
            panel.axvspan(
                float(time[0]),
                float(time[int((~self.scored[rows]).sum())]),
                color=plots.GREY,
                alpha=0.15,
                linewidth=0,
                label="leading part",
            )
        plots.legend(figure)
        caption = "Settings come from the leading part, and scores from the rest."
        if guard:
            caption += (
                " The forecast moves from the physics' towards the network's as far as recent rows have borne that out."
            )
        return Section("Forecast error", Plot(figure, caption))

    def _shares(self) -> Section:
        """The squared displacement over the horizon, split by what accounts for it."""
        position, error = self.tracks.position, self.found.physics["error"]
        moved = (position.roll(-self.leading.horizon, 0) - position).masked_fill(error.isnan(), torch.nan)
        motion, (method, physics) = float(root_mean_square(moved[self.scored])), self._errors
        if not motion > 0 or not physics > 0:
            return Section("What explains the motion", "There is no motion left to explain in the scored rows.")
        addition = "The network" if self.plan.guarded or self.name.endswith("apbm") else self.name
        parts = {"The physics": motion**2 - physics**2, addition: physics**2 - method**2, "Unexplained": method**2}
        rows = [[name, 100 * part / motion**2] for name, part in parts.items() if name != "physics"]
        text = f"{addition} explains {1 - (method / physics) ** 2:.1%} of what the physics leaves unexplained."
        caption = f"Shares of the squared displacement over {self.leading.horizon} rows, on the scored rows. "
        caption += "A negative share adds error."
        if method > motion:
            caption += " Here the motion hardly persists, and the last position forecasts better than either model."
        return Section(
            "What explains the motion",
            *[text] * (self.plan.build is not None),
            Table(["Part", "Share (%)"], rows, caption),
        )

    def _estimates(self) -> Section:
        tracks, columns, horizon = self.tracks, self.found.method, self.leading.horizon
        labels, items = [plots.label(axis, tracks.position_unit) for axis in tracks.axes], []
        if len(labels) > 1:
            figure, plane = plots.panel(*labels[:2], size=(8.0, 5.5))
            plots.paths(plane, columns["position"][:, :2], tracks.lengths, label="filtered")
            if columns["outlier"].any():
                plane.plot(
                    *tracks.position[columns["outlier"], :2].T,
                    "x",
                    color=plots.PALETTE[1],
                    markersize=4,
                    label="set aside as an outlier",
                )
            plots.legend(figure)
            items.append(Plot(figure, "The tracks, from above." if len(labels) == 3 else "The tracks."))
        rows = self._rows[-_CLOSE_UP:]
        figure, axes = plots.panels([(self._time_label, label) for label in labels])
        for index, panel in enumerate(axes):
            panel.plot(
                tracks.time[rows], tracks.position[rows, index], ".", color=plots.GREY, markersize=4, label="measured"
            )
            for source, colour, name in ((self.found.physics, 1, "physics_tuned"), (columns, 0, self.name)):
                forecast = source["forecast"][rows[:-horizon], index]
                panel.plot(
                    tracks.time[rows[horizon:]],
                    forecast,
                    color=plots.PALETTE[colour],
                    linewidth=1,
                    label=f"forecast by {name}",
                )
        plots.legend(figure)
        return Section(
            "Tracks and forecasts",
            *items,
            Plot(figure, f"The last rows, beside the forecasts made for them {horizon} rows before."),
        )

    def _modes(self) -> list[Section]:
        if not self.found.modes:
            return []
        rows, columns = self._rows, self.found.method
        time, adapts = self.tracks.time[rows], "noise_scale" in columns
        labels = ["Probability (running mean)", *["Sensor variance ÷ tuned"] * adapts]
        figure, axes = plots.panels([(self._time_label, label) for label in labels], size=(9.5, 3 + 2 * adapts))
        shares = [_running(values, 200) for values in columns["mode_probabilities"][rows].T]
        axes[0].stackplot(time, *shares, labels=self.found.modes, colors=plots.PALETTE, linewidth=0)
        axes[0].set_ylim(0, 1)
        if adapts:
            axes[1].semilogy(time, columns["noise_scale"][rows].clamp_max(1e4), linewidth=0.7)
        plots.legend(figure)
        table = Table(
            ["Mode", "Mean probability"],
            list(zip(self.found.modes, columns["mode_probabilities"].mean(0), strict=True)),
        )
        return [Section("Modes", Plot(figure, "Which mode explains the track, over time."), table)]

    def _settings(self) -> Section:
        physics, unit, count = self.leading.physics, self.tracks.position_unit, int(self.found.method["outlier"].sum())
        header = [
            "Axis",
            plots.label("Sensor noise, s.d.", unit),
            plots.label(
                "Change of velocity in a step, s.d.",
                f"{unit} per {self.tracks.time_unit}" if unit and self.tracks.time_unit else "",
            ),
        ]
        levels = zip(
            self.tracks.axes, physics.sensor_noise.sqrt(), (physics.noise * self.leading.step).sqrt(), strict=True
        )
        screen = (
            "Outliers were not screened."
            if self.leading.least_miss is None
            else f"Rows set aside as outliers: {count:,}. They stay in states.csv, and count in the forecast error."
        )
        step = f"{self.leading.step:.4g} {self.tracks.time_unit}".strip()
        caption = f"The tuned constant-velocity model. Forecasts take steps of {step}."
        return Section("How the settings were chosen", Table(header, list(levels), caption), screen, *self.plan.notes)


def _running(values: Tensor, windows: int = 25) -> Tensor:
    """The mean of the finite values in a trailing window, of which ``windows`` cover the track."""
    width = max(1, len(values) // windows)
    totals = torch.nn.functional.pad(
        torch.stack([values.nan_to_num(0.0), values.isfinite().double()]).cumsum(1), (width, 0)
    )
    sums, counts = totals[:, width:] - totals[:, :-width]
    return sums.clamp_min(0) / counts
