import pytest
import torch

import hybridfilt as hf
from hybridfilt.data.scenarios.field import wound_cells, wound_field

TWO = {"modes": ["responsive", "stationary"], "resolution": 3, "iterations": 4}


def cells(tracks=40, steps=7, dimensions=1, pull=2.0):
    return wound_cells(torch.Generator().manual_seed(0), tracks, steps, pull=pull, dimensions=dimensions)[
        1
    ].measurements


def test_units_origin_absent_frames_and_a_constant_z_change_nothing():
    positions = cells(dimensions=2)
    positions[:, 4] = torch.nan
    one = hf.fit_field(positions, **TWO)
    rows = [0, 1, 2, 3, 5, 6]
    moved = torch.nn.functional.pad(1e-3 * positions[:, rows] + 500, (0, 1), value=7.0)
    other = hf.fit_field(moved, dt=[0, 60, 60, 60, 120, 60], **TWO)

    def close(first, second):
        torch.testing.assert_close(first, second, rtol=1e-4, atol=1e-5, equal_nan=True)

    assert other.axes == (0, 1)
    assert (other.p_value, other.held_out_gain) == pytest.approx((one.p_value, one.held_out_gain), rel=1e-4)
    close(other.field.gradient(other.visited) * 3600e3, one.field.gradient(one.visited))
    close(other.force_std(other.visited) * 3600e3, one.force_std(one.visited))
    close((other.mean[..., :2] - 500) * 1e3, one.mean[:, rows, :2])
    close(other.mean[..., 2:] * 60e3, one.mean[:, rows, 2:])
    close((other.attraction.source - 500) * 1e3, one.attraction.source)
    assert other.attraction.source_radius * 1e3 == pytest.approx(one.attraction.source_radius, rel=1e-4)
    assert [60e3 * end for end in other.attraction.drift_speed] == pytest.approx(one.attraction.drift_speed, rel=1e-4)
    close(other.mode_probabilities, one.mode_probabilities[:, rows])
    close((other.damping * 60, other.noise * 60**3 * 1e6), (one.damping, one.noise))
    assert one.mean[positions[:, 5, 0].isfinite(), 4].isfinite().all()


def test_given_levels_are_frozen_and_the_others_learned():
    matrix = [[0.9, 0.1], [0.3, 0.7]]
    fit = hf.fit_field(cells(), dt=0.7, damping=[0.3, None], noise=[None, 0.11], transitions=matrix, samples=3, **TWO)
    assert (fit.damping[0].item(), fit.noise[1].item(), fit.transitions.tolist()) == (0.3, 0.11, matrix)
    assert not fit.transitions_std.any()
    assert 1 < fit.noise[0] < 100


def test_an_own_motion_stands_beside_a_learned_one():
    motion = hf.DampedMotion(1, torch.nn.Parameter(torch.tensor(2.0)), 0.4)  # the truth
    fit = hf.fit_field(cells(), motions=[motion, None], noise=0.1, refine=False, **TWO)
    assert torch.cat([fit.damping[:1], fit.noise[0], fit.transitions_std[0]]).isnan().all()
    assert (fit.noise[1].item(), len(fit.em_history), len(fit.refinement_history)) == (0.1, 4, 0)
    assert fit.field.gradient([100.0]).item() == pytest.approx(2.0, rel=0.4)
    assert motion.noise.requires_grad


def test_everything_but_the_field_may_be_known():
    known = {"damping": 0.4, "noise": 2.0, "sensor_noise": 0.1, "transitions": 0.9}
    assert hf.fit_field(cells(), **known, **TWO).held_out_gain > 0


def test_a_field_in_three_dimensions_survives_a_wild_point_and_repeated_times():
    positions, dt = cells(80, dimensions=3), torch.ones(80, 7)
    positions[0, 3], dt[1, 2] = 1e7, 0.0
    with pytest.warns(UserWarning, match="2 of the steps"):
        fit = hf.fit_field(positions, dt=dt, modes=["responsive"], resolution=2, iterations=3)
    cosines = torch.cosine_similarity(fit.field.gradient(fit.visited), wound_field(2.0, 3).gradient(fit.visited))
    assert (fit.attraction.source - torch.tensor([260, 150, 150])).norm() < fit.attraction.source_radius
    assert cosines.mean() > 0.8
    assert fit.known(torch.stack([fit.visited[0], positions[0, 3]])).tolist() == [True, False]
    assert fit.mode_probabilities[positions[..., 0].isfinite()].isfinite().all()


def still(jitter):
    generator = torch.Generator().manual_seed(0)
    return 100 * torch.rand(30, 1, 2, generator=generator) + jitter * torch.randn(30, 20, 2, generator=generator)


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: cells(3, 50), {}, "too few tracks"),
        (lambda: cells(100, 1), {}, "single point"),
        (lambda: torch.full((9, 9, 2), torch.nan), {}, "single point"),
        (lambda: still(0.0), {}, "never move"),
        (lambda: still(0.3), {}, "only jitter"),
        (cells, {"dt": [0, 1, 1, 1, 1, 1, -1]}, "dt is negative"),
        (lambda: cells()[0], {}, "tracks, time, dimensions"),
        (cells, {"modes": ["diffusing"]}, "must be responsive"),
        (cells, {"modes": ["responsive", "asleep"]}, "asleep"),
        (cells, {"damping": [0.1, 0.2]}, "list of 3"),
        (cells, {"damping": 2.0}, "at most 1"),
        (cells, {"transitions": [[1.0]]}, "for 1 modes"),
        (cells, {"motions": [None]}, "list of 3"),
        (cells, {"motions": ["fast", None, None]}, "is a Dynamics or None"),
        (cells, {"motions": [hf.ConstantVelocity(2, 1.0), None, None]}, "must be x, vx"),
        (cells, {"motions": [hf.ConstantVelocity(1, 1.0), None, None], "noise": [1, 1, 0.1]}, "has its noise there"),
        (cells, {"splines": wound_field()}, "in 1 dimensions"),
        (cells, {"splines": wound_field(1.0, 1), "resolution": 4}, "only one"),
        (cells, {"splines": hf.SplineField([0.0, 0.0], [9000.0], 1.0)}, "no track passes"),
        (cells, {"resolution": 10**6}, "too many splines"),
    ],
)
def test_what_cannot_give_a_map_says_why(make, options, words):
    with pytest.raises(hf.InputError, match=words):
        hf.fit_field(make(), **options)
