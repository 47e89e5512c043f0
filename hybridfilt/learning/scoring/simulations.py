"""The free simulation of test records by a trained model and by its physics alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import torch

from hybridfilt.core.errors import InputError
from hybridfilt.data import Tracks, write_states
from hybridfilt.data.units import clashing_units, units_of
from hybridfilt.learning.identification.free_run import FreeSimulation, check_record, simulate
from hybridfilt.learning.parts import control_count
from hybridfilt.learning.training.train import Trained


def check_test_tracks(test: Tracks, training: Tracks, name: str, warm_up: int, even: bool) -> None:
    """Refuse a ``test`` file that a model of ``training`` cannot simulate. An ``even`` one has a fixed step."""
    if (len(test.axes), control_count(test)) != (len(training.axes), control_count(training)):
        raise InputError(f"{name} needs the outputs and inputs of the training file; check data.test_columns.")
    if clash := clashing_units(test, units_of(training)):
        raise InputError(f"{name} is in {clash[0]}, but the training file in {clash[1]}; convert one of them.")
    check_record(test, warm_up, training.typical_step if even else None)


@dataclass(frozen=True)
class Simulations:
    """Of the hybrid and of the physics alone, by their names in metrics.json."""

    tracks: Tracks
    results: Mapping[str, FreeSimulation]

    @classmethod
    @torch.no_grad()
    def of(cls, trained: Trained, tracks: Tracks, warm_up: int) -> "Simulations":
        alone = "physics_fitted" if "physics_fitted" in trained.scores else "physics_tuned"
        models = {"hybrid": trained.model, alone: trained.physics}
        return cls(tracks, {name: simulate(model, tracks, warm_up=warm_up) for name, model in models.items()})

    @property
    def scored(self) -> bool:
        """Whether anything was measured after the warm-up."""
        return not self.results["hybrid"].errors.isnan().all()

    def metrics(self) -> dict[str, dict[str, float]]:
        """With several outputs, also the error of each."""
        found = {name: {"simulation_rmse": result.rmse} for name, result in self.results.items()}
        if len(self.tracks.axes) > 1:
            for name, result in self.results.items():
                each = zip(self.tracks.axes, result.rmse_by_output.tolist(), strict=True)
                found[name] |= {f"simulation_rmse_{axis}": error for axis, error in each}
        return found

    def write(self, path: Path) -> None:
        """As simulation.csv."""
        columns: dict[str, torch.Tensor] = {}
        for prefix, result in zip(("simulated", "physics"), self.results.values(), strict=True):
            columns |= {f"{prefix}_{axis}": own for axis, own in zip(self.tracks.axes, result.outputs.T, strict=True)}
        write_states(path, self.tracks, columns)
