"""The free simulation of test records: its scores, its file, and its part of the report."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from hybridfilt.core.errors import InputError
from hybridfilt.data import Tracks, write_states
from hybridfilt.experiments.job import Context
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import plain
from hybridfilt.learning.identification.free_run import FreeSimulation, check_record, simulate
from hybridfilt.learning.parts import control_count
from hybridfilt.learning.training.train import Trained

_CLOSE_UP, _DRAWN_OUTPUTS = 300, 4


def read_test(config: DictConfig, context: Context, tracks: Tracks, even: bool) -> Tracks | None:
    """The file ``data.test``, read as the training file was. It is checked here, before any training."""
    columns = {key: value for key, value in plain(config.data.test_columns).items() if value is not None}
    if config.data.test is None:
        if columns:
            raise InputError("data.test_columns are those of a test file; set data.test too, or leave them out.")
        return None
    test = context.read(config.data.test, **columns)
    if (len(test.axes), control_count(test)) != (len(tracks.axes), control_count(tracks)):
        raise InputError(
            f"{config.data.test} needs the outputs and inputs of the training file; check data.test_columns."
        )
    for key in ("position_unit", "time_unit"):
        if (ours := getattr(tracks, key)) and (theirs := getattr(test, key)) and ours != theirs:
            raise InputError(
                f"{config.data.test} is in {theirs}, but the training file in {ours}; convert one of them."
            )
    check_record(test, config.warm_up, tracks.typical_step if even else None)
    return test


@dataclass(frozen=True)
class Simulations:
    """Of the hybrid and of the physics alone, by their names in metrics.json."""

    tracks: Tracks
    results: Mapping[str, FreeSimulation]
    subject: str

    @classmethod
    @torch.no_grad()
    def of(cls, trained: Trained, tracks: Tracks, warm_up: int, subject: str) -> "Simulations":
        alone = "physics_fitted" if "physics_fitted" in trained.scores else "physics_tuned"
        models = {"hybrid": trained.model, alone: trained.physics}
        return cls(tracks, {name: simulate(model, tracks, warm_up=warm_up) for name, model in models.items()}, subject)

    @property
    def scored(self) -> bool:
        return not self.results["hybrid"].errors.isnan().all()

    def metrics(self) -> dict[str, dict[str, float]]:
        """With several outputs, also the error of each."""
        found = {name: {"simulation_rmse": result.rmse} for name, result in self.results.items()}
        for name, result in self.results.items() if len(self.tracks.axes) > 1 else ():
            each = zip(self.tracks.axes, result.rmse_by_output.tolist(), strict=True)
            found[name] |= {f"simulation_rmse_{axis}": error for axis, error in each}
        return found

    def answer(self) -> str:
        if not self.scored:
            return f"The model simulated {self.subject}, which has no measurements after the warm-up to score it by."
        hybrid, alone = (f"{result.rmse:.3g} {self.tracks.position_unit}".rstrip() for result in self.results.values())
        return f"The model simulates {self.subject} with an RMS error of {hybrid}, and its physics alone with {alone}."

    def write(self, path: Path) -> None:
        columns: dict[str, torch.Tensor] = {}
        for prefix, result in zip(("simulated", "physics"), self.results.values(), strict=True):
            columns |= {f"{prefix}_{axis}": own for axis, own in zip(self.tracks.axes, result.outputs.T, strict=True)}
        write_states(path, self.tracks, columns)

    def section(self) -> Section:
        text = "Each model was run on the inputs alone, from the state that the first measurements gave."
        longest = self.tracks.rows(self.tracks.lengths.argmax()[None])
        items: list[str | Plot | Table] = [text, self._plot(longest, "The longest record, and the errors in it.")]
        if len(longest) > 4 * _CLOSE_UP:
            middle = longest[len(longest) // 2 :][:_CLOSE_UP]
            items.append(self._plot(middle, f"{_CLOSE_UP} rows from its middle."))
        return Section("Free simulation", *items)

    def _plot(self, rows: torch.Tensor, caption: str) -> Plot:
        tracks, kinds = self.tracks, ("", "Error in ") if self.scored else ("",)
        axes, time = tracks.axes[:_DRAWN_OUTPUTS], plots.label("Time", tracks.time_unit)
        labels = [(time, plots.label(kind + axis, tracks.position_unit)) for axis in axes for kind in kinds]
        figure, panels = plots.panels(labels, columns=len(kinds), size=(9.5, 0.8 + 2.6 * len(axes)))
        for index in range(len(axes)):
            left, right, measured = panels[index * len(kinds)], panels[(index + 1) * len(kinds) - 1], tracks.position
            left.plot(tracks.time[rows], measured[rows, index], color=plots.GREY, linewidth=2.5, label="measured")
            for order, (name, result) in enumerate(self.results.items()):
                line: dict[str, Any] = {"linewidth": 0.9, "color": f"C{order}", "zorder": 4 - order}
                left.plot(tracks.time[rows], result.outputs[rows, index], label=name, **line)
                if self.scored:
                    right.plot(tracks.time[rows], result.errors[rows, index], **line)
        plots.legend(figure)
        return Plot(figure, caption)
