"""The ball study and its scenarios."""

import json

import pytest
import torch
from scipy import stats

from hybridfilt.data.scenarios import ball, ball_soccer
from hybridfilt.learning.studies.ball.scores import compare
from tests.filters.zoo import close

SMALL = ("experiment=ball", "method.particles=300", "method.kalman_particles=40")


def metrics_in(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_the_test_of_means_is_students_but_for_the_papers_divisor():
    baseline, method = torch.rand(2, 40, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    paired = stats.ttest_rel(baseline.mean(1), method.mean(1)).statistic
    assert compare(baseline, method).statistic == pytest.approx(paired * (40 / 39) ** 0.5)


def test_the_simulated_ball_has_the_stated_settings():
    states, measurements, modes, _ = ball.simulate(ball.CHANGED, 200, 100, torch.Generator().manual_seed(0))
    close(states[:, 1:, :2], states[:, :-1, :2] + 0.033 * states[:, :-1, 2:])
    close((measurements - states[..., :2]).var(), 1.0, 0.02)
    pushes = states[:, 1:, 2:] - 0.95 * states[:, :-1, 2:]
    for mode, (push, variance, stay) in enumerate([(0, 1, 0.8), (1, 80, 0.75)]):
        own = pushes[modes[:, 1:] == mode]
        close(own.mean(), push, 0.1)
        close(own.var(), variance, 0.03)
        close((modes[:, 1:][modes[:, :-1] == mode] == mode).double().mean(), stay, 0.01)


def test_a_play_is_held_kicked_once_and_mostly_caught_out_of_sight():
    states, measurements, modes, tactics = ball_soccer.simulate(200, 80, torch.Generator().manual_seed(0))
    caught = (modes[:, -1] == 1) & (modes == 2).any(1)
    assert (modes[tactics[..., 0] == 0] == 1).all()
    assert (modes == 2).sum(1).max() == 1
    assert 0.4 < caught.double().mean() < 0.9
    assert measurements[caught, -1, :2].isnan().all()
    close(measurements[..., 2][ball_soccer.within_reach(states)].mean(), 0.95, 0.01)


def test_learning_beats_the_stale_imm_however_the_runs_are_split(run_command):
    arguments = (*SMALL, "runs=12", "counts=[100]", "kalman_counts=[]")
    folder = run_command(*arguments, "long_steps=30")
    whole, split = metrics_in(folder), metrics_in(run_command(*arguments, "counts=[]", "long_steps=0", "chunk_size=7"))
    for learner in ("particle", "rao_blackwell"):
        assert whole["known_mode"]["mse"] < whole[learner]["mse"] < 0.7 * whole["imm"]["mse"]
        assert whole[learner]["test_statistic"] > 1.64
    assert "hold both true noise levels" in (folder / "report.html").read_text()
    for method, values in split.items():
        assert values["mse"] == pytest.approx(whole[method]["mse"], rel=1e-9)


def test_with_known_levels_the_filters_agree(run_command):
    metrics = metrics_in(run_command(*SMALL, "variant=known", "runs=8", "counts=[]", "long_steps=0"))
    for method in ("particle", "rao_blackwell"):
        assert metrics[method]["mse"] == pytest.approx(metrics["imm"]["mse"], rel=0.15)


@pytest.mark.slow
def test_infrared_finds_the_ball_that_the_camera_has_lost(run_command):
    metrics = metrics_in(run_command(*SMALL, "variant=soccer", "runs=6", "steps=65"))
    assert metrics["particle"]["mse"] < metrics["no_infrared"]["mse"] / 2
    assert metrics["known_mode"]["mode_accuracy"] == 1


@pytest.mark.parametrize("mistake", ["variant=socer", "method.particles=1", "counts=[0]", "method.kernel=all"])
def test_mistakes_name_their_key(refusal, mistake):
    assert mistake.split("=")[0] in refusal("experiment=ball", mistake)


@pytest.mark.parametrize(("variant", "key"), [("soccer", "counts=[500]"), ("known", "method.discount=0.9")])
def test_a_key_that_the_variant_does_not_use_is_refused(refusal, variant, key):
    assert f"does not use {key.split('=')[0]}" in refusal("experiment=ball", f"variant={variant}", key)
