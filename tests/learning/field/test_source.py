import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

import hybridfilt as hf
from benchmarks import walks
from hybridfilt.data.scenarios.field import wound_cells
from hybridfilt.learning.field import attraction, effects
from hybridfilt.learning.field.steps import _smoothed_chain


def recording(make):
    return make(np.random.default_rng(0))


@pytest.mark.parametrize(("name", "widest"), [("ring", 30), ("strip, untidy", 30), ("outside, even pull", 200)])
def test_a_source_lies_within_its_radius(name, widest):
    positions, truth = recording(walks.SOURCES[name])
    found = hf.find_source(positions)
    assert (found.shape, found.direction) == ("source", None)
    assert math.dist(found.source, truth) < found.source_radius < widest
    if name == "ring":  # the pull is strongest at 70
        assert 50 < found.drift_by_distance[found.drift_by_distance[:, 1].argmax(), 0] < 90


def test_a_source_in_one_dimension():
    found = hf.find_source(wound_cells(torch.Generator().manual_seed(0), 60, 20, dimensions=1)[0])
    assert abs(found.source.item() - 260) < found.source_radius < 50


def test_a_drift_is_a_direction_with_the_true_speed():
    rng, velocity = np.random.default_rng(0), np.array([-1.2, 0.9])
    positions = walks.walk(rng, walks.anywhere(rng), lambda position: velocity)[:, 10:]  # once it has built up
    found = hf.find_source(positions, dt=2.0)
    assert (found.shape, found.source, found.source_radius) == ("direction", None, None)
    assert math.acos(found.direction.numpy() @ velocity / 1.5) < found.direction_margin < 0.4
    assert 0.5 < found.drift_speed.low < 0.75 < found.drift_speed.high < 1.0
    progress = (positions[:, -1] - positions[:, 0]) @ found.direction
    index = (progress / positions.diff(dim=1).norm(dim=2).sum(1)).numpy()
    expected = (index.mean(), *stats.ttest_1samp(index, 0).confidence_interval())
    assert found.forward_migration_index == pytest.approx(expected)


def test_cells_that_flee_have_no_source():
    rng = np.random.default_rng(0)
    away = walks.towards(np.array([100.0, 100.0]), lambda distance: -2.0)
    found = hf.find_source(walks.walk(rng, walks.in_dish(rng), away))
    assert (found.shape, found.source) == ("irregular", None)
    assert found.drift_speed.low > 1


@pytest.mark.parametrize(
    ("make", "detected"), [(walks.CONTROLS["cropped view"], False), (walks.DRIFTS["drift, untidy"], True)]
)
def test_a_weak_p_value_needs_held_out_tracks_to_agree(monkeypatch, make, detected):
    monkeypatch.setattr(attraction, "field_p_value", lambda *arguments: 0.019)
    found = hf.find_source(recording(make).positions[:50])
    assert found.detected == detected
    assert (found.drift_speed.low > 0) == detected


def test_the_chain_of_modes_against_every_path():
    generator, place = torch.Generator().manual_seed(0), torch.tensor([0, 1, 2, 3, 0, 1])
    log_likelihood, odds = (torch.randn(rows, 2, generator=generator, dtype=torch.float64) for rows in (6, 2))
    transitions, linked = odds.softmax(1), place[1:] > 0
    paths = torch.tensor(list(itertools.product(range(2), repeat=6)))
    moves = transitions[paths[:, :-1], paths[:, 1:]][:, linked]
    weights = (log_likelihood[range(6), paths].sum(1) + moves.log().sum(1)).softmax(0)
    modes = torch.nn.functional.one_hot(paths).double()
    switches = torch.einsum("p,pti,ptj->ij", weights, modes[:, :-1][:, linked], modes[:, 1:][:, linked])
    expected = (torch.einsum("p,pti->ti", weights, modes), switches)
    torch.testing.assert_close(_smoothed_chain(log_likelihood, place, transitions), expected)


def test_the_interval_along_a_chosen_direction_holds_zero_with_no_drift():
    travels = torch.randn(400, 12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    along = [travel @ effects.unit_vectors(travel.sum(0)) for travel in travels]
    missed = [sum(effects.ratio(each, torch.ones(12), among).low > 0 for each in along) for among in (1, 2)]
    assert missed[1] < 30 < missed[0]


def test_a_difference_adds_the_variances():
    assert effects.Interval.about(5.0, 3.0).minus(effects.Interval.about(1.0, 4.0)) == (4.0, -1.0, 9.0)


def test_the_laser_wound_is_located(shared_data):
    found = hf.find_source(hf.read_tracks(shared_data / "zebrafish-laser-wound" / "positions.csv"))
    assert math.dist(found.source, (82.7, 84.1)) < min(35, found.source_radius)


@pytest.mark.parametrize(("name", "sign"), [("NIH3T3_phase_metamorphtracking", 1), ("T98G_trackpy_tracks", -1)])
def test_electrotaxis_is_a_direction_along_x(shared_data, name, sign):
    found = hf.find_source(hf.read_tracks(shared_data / "electrotaxis" / f"{name}.csv"))
    assert found.shape == "direction"
    assert sign * found.direction[0] > 0.95
