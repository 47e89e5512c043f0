"""A unit quaternion in the state, against SciPy's rotations and simulated truth."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import hybridfilt as hf
from tests.filters.zoo import close, on_both_paths

TILT = Rotation.from_rotvec([0.3, -0.2, 0.4])
AXES = torch.eye(3, dtype=torch.float64)


def quaternion_of(rotation):
    return torch.tensor(np.roll(rotation.as_quat(), 1))


def test_a_vector_turns_as_in_scipy():
    close(hf.rotate(quaternion_of(TILT), AXES), TILT.apply(np.eye(3)))
    close(hf.rotate(quaternion_of(TILT), AXES, inverse=True), TILT.inv().apply(np.eye(3)))


@pytest.mark.parametrize("rate", [[0.0, 0.0, 0.0], [0.5, -1.0, 2.0]])
def test_inertial_motion_follows_its_differential_equation(rate):
    force, dynamics = np.array([1.0, 2.0, 9.0]), hf.InertialMotion(0.0, 0.0)

    def orientation(time):
        return TILT * Rotation.from_rotvec(np.array(rate) * time)

    def slope(time, motion):
        return np.r_[motion[3:], orientation(time).apply(force) - [0, 0, 9.80665]]

    state = torch.cat([torch.ones(6), quaternion_of(TILT)])
    for _ in range(50):
        state = dynamics(state, 0.01, np.r_[rate, force])
    close(state[:6], solve_ivp(slope, (0, 0.5), np.ones(6), rtol=1e-9).y[:, -1], 2e-4)
    close(state[6:], quaternion_of(orientation(0.5)))


def two_directions(state):
    return torch.cat([hf.rotate(state[..., 6:], axis, inverse=True) for axis in AXES[:2]], -1)


def body(sensor_noise, variance):
    prior = ([0.0] * 6 + [1.0, 0.0, 0.0, 0.0], [1.0] * 6 + [variance] * 4)
    return hf.Model(hf.InertialMotion(1e-2, 1e-3), hf.FunctionSensor(two_directions, 6, sensor_noise), prior)


KINDS = {
    "extended": hf.ExtendedKalmanFilter,
    "cubature": hf.CubatureFilter,
    "square_root": hf.SquareRootCubatureFilter,
    "noise_bank": lambda model: hf.noise_bank(hf.CubatureFilter(model), (1, 1.1)),
}


@on_both_paths(KINDS, ["extended"])
def test_the_orientation_keeps_its_length_and_its_errors_match_its_covariance(build, path):
    model, given = body(1e-3, 1e-3), {"dt": 0.5, "control": [1.0, -2.0, 1.5, 0.0, 0.0, 9.8]}  # more than a whole turn
    states, measurements = model.simulate(6, 200, generator=torch.Generator().manual_seed(0), **given)
    estimator = build(model)
    for result in (estimator(measurements, **given), estimator.smooth(measurements, **given)):
        close(result.mean[..., 6:].norm(dim=-1), 1.0)
        close((result.covariance[..., 6:, 6:] @ result.mean[..., 6:, None]).norm(), 0.0)
        low, high = hf.chi_square_bounds(9, 200, 0.999)
        assert low < result.nees(states)[:, 2].mean() < high
        assert result.error(states)[..., 6:].square().mean().sqrt() < 0.015


def test_a_wrong_start_is_corrected_and_either_sign_is_the_same_orientation():
    truth = torch.cat([torch.zeros(6), quaternion_of(TILT)])
    result = hf.CubatureFilter(body(1e-2, 0.05))(two_directions(truth).expand(30, -1), dt=0.5, control=[0.0] * 6)
    for sign in (1, -1):
        close(result.error(sign * truth.expand(30, -1))[-1, 6:], 0.0, 5e-3)


def test_what_cannot_keep_a_quaternion_is_refused():
    with pytest.raises(hf.InputError, match="unit length"):
        hf.ParticleFilter(body(1.0, 1.0))
    with pytest.raises(hf.InputError, match="quaternion is zero"):
        hf.Model(hf.InertialMotion(1.0, 1.0), hf.PositionSensor(3, 1.0), ([0.0] * 10, 1.0))


def test_rotate_takes_lists_and_a_quaternion_of_any_length():
    quarter_turn_about_z = [2, 0, 0, 2]
    assert hf.rotate(quarter_turn_about_z, [1, 0, 3]).tolist() == pytest.approx([0, 1, 3])


def test_a_subclass_may_have_its_own_member_named_quaternion():
    class Turning(hf.Dynamics):
        def quaternion(self, angle):
            return torch.cat([(angle / 2).cos(), (angle / 2).sin()], -1)

        def advance(self, state, dt, control):
            return state + dt * self.quaternion(0 * state)[..., :1]

    model = hf.Model(Turning(["angle"], 0.0), hf.PositionSensor(1, 1.0), ([0.0], 1.0))
    unmeasured = torch.full((3, 1), torch.nan)
    close(hf.CubatureFilter(model)(unmeasured).mean.flatten().diff(), [1.0, 1.0])
