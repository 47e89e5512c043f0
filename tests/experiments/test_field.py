import functools
import io
import json
import signal
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hybridfilt as hf
from hybridfilt.data import write_states
from hybridfilt.data.conditions import by_column
from hybridfilt.data.pictures import backdrops
from hybridfilt.data.scenarios.field import wound_cells, wound_field
from hybridfilt.experiments.cli.command import main
from hybridfilt.experiments.job import Context
from hybridfilt.experiments.jobs.field import figures
from hybridfilt.experiments.jobs.field.conditions import read_conditions
from hybridfilt.experiments.report import plots
from hybridfilt.learning.field.effects import Interval
from hybridfilt.learning.field.fit import learner_for
from hybridfilt.learning.field.learner import FieldLearner
from hybridfilt.learning.field.summary import wording
from hybridfilt.learning.field.summary.finding import Finding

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
    Image.new("L", (200, 200)).save("view.png")
    folder = run_command(file, "experiment=field", "background=view.png", "pixel_size=2")
    found, states = metrics(folder)["field"], pd.read_csv(folder / "states.csv")
    assert found["detected"] == 1
    assert found["held_out_gain"] > 0
    assert np.hypot(found["peak_x"] - 260, found["peak_y"] - 150) < 50
    assert np.hypot(found["source_x"] - 260, found["source_y"] - 150) < found["source_radius"] < 80
    assert found["direction_x"] is None
    assert found["responding_low"] < (modes == 0).double().mean() < found["responding_high"]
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
    assert (folder / "report.html").read_text().count("<img") == 5
    logged = EventAccumulator(str(folder)).Reload().Scalars("em/log_likelihood")
    assert [event.step for event in logged] == list(range(len(logged)))
    assert logged[-1].value > logged[0].value


@pytest.mark.slow
def test_two_processes_and_an_interrupted_run_give_the_plain_result(run_command, tmp_path, monkeypatch):
    arguments = [str(cells_file(tmp_path, 1, 41, 6)[0]), *QUICK, "method.samples=2"]
    plain, shared = run_command(*arguments), run_command(*arguments, *TWO_PROCESSES)
    pd.testing.assert_series_equal(*(pd.Series(metrics(run)["field"]) for run in (shared, plain)), rtol=1e-7)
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


def two_conditions():
    """Their tracks are numbered alike."""
    tables = []
    for name, pull in (("wounded", 2.5), ("wt/control", 0.0)):
        cells = wound_cells(torch.Generator().manual_seed(1), 90, 9, pull=pull, dimensions=1)[0]
        track = np.arange(len(cells)).repeat(cells.lengths)
        tables.append(pd.DataFrame({"fish": name, "track": track, "frame": cells.time, "x": cells.position[:, 0]}))
    return tables


def test_conditions_stand_side_by_side(run_command, tmp_path):
    table = pd.concat(two_conditions())
    table.to_csv("both.csv", index=False)
    folder = run_command("both.csv", *QUICK, "conditions=fish")
    wounded, control = (metrics(folder)[name] for name in ("wounded", "wt/control"))
    assert abs(wounded["source_x"] - 260) < wounded["source_radius"]
    assert (control["detected"], control["source_x"], control["responding"]) == (0, None, None)
    assert wounded["drift_speed_low"] > control["drift_speed_high"] > 0 > control["drift_speed_low"]
    states = pd.read_csv(folder / "states.csv")
    assert states["track"].tolist() == (table["fish"] + "/" + table["track"].astype(str)).tolist()
    np.testing.assert_allclose(states["x"], table["x"], atol=5)
    assert "wounded − wt/control" in (folder / "report.html").read_text(encoding="utf-8")
    assert (folder / "field_2_wt_control.csv").is_file()


def test_conditions_from_files(tmp_path):
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for file, table in zip(files, two_conditions(), strict=True):
        table.to_csv(file, index=False)
    config = OmegaConf.create({"seed": 0, "trainer": {}, "data": {"path": None, "columns": {}, "dt": 30.0}})
    context = Context(config, tmp_path, [], torch.device("cpu"))
    assert list(read_conditions(files, None, context)) == ["a", "b"]
    assert read_conditions({"hurt": files[0], "whole": files[1]}, None, context)["whole"].typical_step == 30
    table.assign(y=table["x"] ** 0.5).to_csv(files[1], index=False)
    for conditions, words in [(files, "cannot be compared"), (files[:1], "from 2"), ("fish", "give the file")]:
        with pytest.raises(hf.InputError, match=words):
            read_conditions(conditions, None, context)


@pytest.mark.parametrize(("track", "readings"), [(["fish", "track"], 0), (["track", "fish"], 1), (["track"], 1)])
def test_a_file_is_read_again_only_if_its_tracks_names_do_not_begin_with_the_condition(track, readings):
    table = {"fish": list("aaaabb"), "track": [1, 1, 2, 2, 3, 3], "frame": [0, 1] * 3, "x": [0, 1, 5, 6, 8, 9]}
    read_again = Mock(wraps=functools.partial(hf.read_tracks, table))
    groups = by_column(hf.read_tracks(table, track=track), "Fish", read_again)
    assert {name: tracks.names for name, tracks in groups.items()} == {"a": ("a/1", "a/2"), "b": ("b/3",)}
    assert read_again.call_count == readings


def plane(unit="µm"):
    return hf.Tracks.from_padded(torch.tensor([[[10.0, 10.0], [70.0, 50.0]]]), position_unit=unit)


@pytest.mark.parametrize(("direction", "y"), [(None, 10), ("up", 48)])
def test_a_pixel_is_drawn_at_its_coordinates_and_the_picture_upright(tmp_path, direction, y):
    pixels = np.zeros((30, 40), np.uint16)
    pixels[4:7, 29:32] = 3000  # about row 5 and column 30
    Image.fromarray(pixels).save(tmp_path / "view.tif")
    backdrop = backdrops({"field": plane()}, tmp_path / "view.tif", 2, direction)["field"]
    lattice = SimpleNamespace(lines=list(plane().position.T), axes=["x", "y"])
    finding = Finding(plane(), SimpleNamespace(attraction=SimpleNamespace(source=None)), lattice, backdrop)
    figure, axes = figures._plane(finding, backdrop.pixels)
    drawn = np.asarray(Image.open(io.BytesIO(plots.to_png(figure))))[::-1, :, 0]
    places = axes.transData.transform([(60, y), (60, 58 - y)]) * len(drawn) / figure.bbox.height
    assert [drawn[int(row), int(column)] for column, row in places] == [255, 0]
    assert places[0, 1] > places[1, 1]


def test_a_picture_that_does_not_fit_says_why(tmp_path):
    Image.new("RGB", (40, 30)).save(picture := tmp_path / "view.png")
    (text := tmp_path / "text.png").write_text("no picture")
    for arguments, words in [
        ((picture, None, None), "give pixel_size"),
        ((picture, 0.01, None), "100% of the positions lie outside"),
        ((picture, -1, None), "above 0"),
        ((picture, 2, "left"), "y_direction"),
        ((None, 2, None), "give background"),
        (({"sham": picture}, 2, None), "sham"),
        ((text, 2, None), "as a picture"),
        ((tmp_path / "none.png", 2, None), "There is no"),
    ]:
        with pytest.raises(hf.InputError, match=words):
            backdrops({"field": plane()}, *arguments)
    with pytest.warns(UserWarning, match="50% of the positions"):
        backdrops({"field": plane("")}, picture, None, None)


@pytest.mark.parametrize(
    ("p_value", "shape", "words"),
    [
        (0.0005, "source", "Strong evidence that a source draws the cells (p < 0.001): within 32 µm of (76, −66) µm."),
        (0.004, "direction", "Evidence that the cells drift in one direction (p = 0.004): along −x, within 6° of"),
        (0.019, "irregular", "Weak evidence"),
        (0.019, "none", "No field was detected: there is a hint"),
        (0.3, "none", "No field was detected (p = 0.3)"),
    ],
)
def test_the_wording_follows_the_evidence(p_value, shape, words):
    size = Interval(0.2, 0.1, 0.3)
    found = hf.Attraction(shape=shape, p_value=p_value, axes=(0, 1), drift_speed=size, forward_migration_index=size)
    places = {
        "source": {"source": torch.tensor([75.8, -65.7]), "source_radius": 32.1},
        "direction": {"direction": torch.tensor([-1.0, 0.0]), "direction_margin": 0.1},
    }
    fit = SimpleNamespace(attraction=replace(found, **places.get(shape, {})), detected=found.detected, responding=size)
    answer = wording.answer(Finding(plane(), fit, SimpleNamespace(axes=["x", "y"]), None))
    assert answer.startswith(words)
    assert ("responding 20% (10% to 30%)" in answer) == found.detected


@pytest.mark.slow
def test_the_study_recovers_the_field(run_command):
    arguments = ["experiment=field_study", "runs=1", "agents=150", "steps=12", "method.iterations=3"]
    plain = metrics(run_command(*arguments))
    assert list(plain) == ["mean_field", "importance_sampling", "likelihood"]
    for values in plain.values():
        assert values["gradient_error"] < 0.3
    assert plain["likelihood"]["coverage"] > 0.8


def force_after_em(path):
    """The rows, and the force there after some EM from each of its starts."""
    tracks = hf.read_tracks(path)
    learner, positions = learner_for(tracks), tracks.position[:, :2]
    state = learner.start
    for _ in range(6):
        state = learner.iterate(state)
    fields = [learner._field(own, state.penalty[0])[0] for own in state.parameters.coefficients]
    return positions, torch.stack([field.gradient(positions) for field in fields])


def test_neutrophils_are_drawn_to_a_laser_wound(shared_data):
    positions, forces = force_after_em(shared_data / "zebrafish-laser-wound" / "positions.csv")
    inward = torch.tensor([82.7, 84.1]) - positions
    assert torch.cosine_similarity(forces, inward, -1)[:, inward.norm(dim=1) > 30].mean(1).min() > 0.5
