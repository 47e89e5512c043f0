import json
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hybridfilt as hf
from hybridfilt.data import write_states
from hybridfilt.data.scenarios.field import wound_cells, wound_field
from hybridfilt.experiments.cli.command import main
from hybridfilt.learning.field.fit import FieldLearner

QUICK = ["experiment=field", "method.modes=[responsive,diffusing]", "method.iterations=4", "method.resolution=4"]
TWO_PROCESSES = ["trainer.devices=2", "trainer.strategy=ddp"]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def cells_file(folder, dimensions, tracks, steps):
    cells, agents = wound_cells(torch.Generator().manual_seed(0), tracks, steps, pull=1.5, dimensions=dimensions)
    write_states(folder / "cells.csv", cells, dict(zip(cells.axes, cells.position.T, strict=True)))
    return folder / "cells.csv", cells.padded().flatten(agents.modes)


def test_the_field_and_the_modes_of_simulated_cells_are_found(run_command, tmp_path):
    file, modes = cells_file(tmp_path, 2, 100, 16)
    folder = run_command(file, "experiment=field")
    found, states = metrics(folder)["field"], pd.read_csv(folder / "states.csv")
    assert found["detected"] == 1
    assert found["held_out_gain"] > 0
    assert np.hypot(found["peak_x"] - 260, found["peak_y"] - 150) < 50
    positions, forces = (torch.tensor(states[names].to_numpy()) for names in (["x", "y"], ["force_x", "force_y"]))
    assert torch.cosine_similarity(forces, wound_field().gradient(positions)).mean() > 0.9
    guesses = states[["p_responsive", "p_diffusing", "p_stationary"]].to_numpy().argmax(1)
    assert (guesses == modes.numpy()).mean() > 0.75

    field, grid = hf.load(folder / "model.safetensors"), pd.read_csv(folder / "field.csv")
    np.testing.assert_allclose(field(positions), states["potential"], atol=1e-9)
    distances = torch.cdist(torch.tensor(grid[["x", "y"]].to_numpy()), positions).amin(1).numpy()
    assert set(grid["status"][distances > 25]) == {"unknown"}
    assert set(grid["status"][distances < 15]) == {"estimated"}
    assert (grid["potential"].isna() == (grid["status"] == "unknown")).all()
    assert (folder / "report.html").read_text().count("<img") == 4
    logged = EventAccumulator(str(folder)).Reload().Scalars("em/log_likelihood")
    assert [event.step for event in logged] == list(range(len(logged)))
    assert logged[-1].value > logged[0].value


def test_two_processes_and_an_interrupted_run_give_the_plain_result(run_command, tmp_path, monkeypatch):
    arguments = [str(cells_file(tmp_path, 1, 41, 6)[0]), *QUICK, "method.samples=2"]
    plain, shared = run_command(*arguments), run_command(*arguments, *TWO_PROCESSES)
    assert metrics(shared)["field"] == pytest.approx(metrics(plain)["field"], rel=1e-7)
    for name in ("states.csv", "field.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(shared / name), pd.read_csv(plain / name), rtol=1e-6, atol=1e-7)

    iterate, done = FieldLearner.iterate, []

    def interrupted(learner, state):
        done.append(len(state.history))
        if done == [0, 1, 2]:
            signal.raise_signal(signal.SIGTERM)
        return iterate(learner, state)

    monkeypatch.setattr(FieldLearner, "iterate", interrupted)
    assert main([*arguments, "hydra.run.dir=broken"]) != 0
    assert main([*arguments, "hydra.run.dir=broken", "resume=true"]) == 0
    assert done in ([0, 1, 2, 3], [0, 1, 2, 2, 3])  # the interrupted iteration may have been saved
    assert (tmp_path / "broken" / "states.csv").read_bytes() == (plain / "states.csv").read_bytes()


def test_mistakes_get_one_line(refusal, tmp_path):
    assert "damping" in refusal("experiment=field", "+method.dampin=1")
    assert "oo few tracks" in refusal(cells_file(tmp_path, 2, 3, 20)[0], "experiment=field")


def test_the_study_recovers_the_field_and_shards_its_runs(run_command):
    arguments = ["experiment=field_study", "runs=2", "agents=150", "steps=12", "method.iterations=3"]
    plain, shared = metrics(run_command(*arguments)), metrics(run_command(*arguments, *TWO_PROCESSES))
    assert list(plain) == ["mean_field", "importance_sampling", "likelihood"]
    for method, values in plain.items():
        assert values["gradient_error"] < 0.3
        del values["seconds_per_iteration"], shared[method]["seconds_per_iteration"]
        assert shared[method] == pytest.approx(values, rel=1e-7)
    assert plain["likelihood"]["coverage"] > 0.8


def force_after_em(path):
    """The rows, and the force there after some EM from each of its starts."""
    tracks = hf.read_tracks(path)
    learner, positions = FieldLearner(tracks), tracks.position[:, :2]
    state = learner.start
    for _ in range(6):
        state = learner.iterate(state)
    fields = [learner._field(own, state.penalty[0])[0] for own in state.parameters.coefficients]
    return positions, torch.stack([field.gradient(positions) for field in fields])


def test_neutrophils_are_drawn_to_a_laser_wound(shared_data):
    positions, forces = force_after_em(shared_data / "zebrafish-laser-wound" / "positions.csv")
    inward = torch.tensor([82.7, 84.1]) - positions
    assert torch.cosine_similarity(forces, inward, -1)[:, inward.norm(dim=1) > 30].mean(1).min() > 0.5


@pytest.mark.parametrize(("name", "sign"), [("NIH3T3_phase_metamorphtracking", 1), ("T98G_trackpy_tracks", -1)])
def test_electrotaxis_runs_along_x(shared_data, name, sign):
    mean = force_after_em(shared_data / "electrotaxis" / f"{name}.csv")[1].mean(1)
    assert (sign * mean[:, 0] / mean.norm(dim=1)).min() > 0.9
