import math

import numpy as np
import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import close, model_of, unit_model
from tests.references import RandomSystem, enumerate_modes

MATRIX, INITIAL = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.6, 0.4])


def two_noise_levels(transitions=0.9):
    return hf.IMM(
        [hf.KalmanFilter(unit_model(noise=0, variance=0, sensor_noise=level)) for level in (1, 4)], transitions
    )


def two_systems(seed):
    calm, wild = RandomSystem(2, 1, seed), RandomSystem(2, 1, seed)
    calm.noise, wild.noise, wild.transition = 0.1 * calm.noise, 3 * wild.noise, 0.5 * wild.transition
    bank = hf.IMM([hf.KalmanFilter(model_of(system)) for system in (calm, wild)], hf.Transitions(MATRIX, INITIAL))
    return [calm, wild], bank


def test_probabilities_survive_underflow():
    close(two_noise_levels().step([100.0]).mode_probabilities, [0.0, 1.0])


def test_a_gap_follows_the_chain():
    close(two_noise_levels()([[0.0], [math.nan]]).mode_probabilities[-1], [0.633, 0.367], 1e-3)


def test_transitions_follow_the_step_length_and_a_known_input():
    gap = [[math.nan]]
    timed = two_noise_levels(hf.Transitions(MATRIX, INITIAL, interval=0.5))
    close(timed(gap, dt=2.5).mode_probabilities[0], INITIAL @ np.linalg.matrix_power(MATRIX, 5))
    close(timed(gap, dt=0.0).mode_probabilities[0], INITIAL)
    chosen = two_noise_levels(hf.Transitions(np.stack([MATRIX, MATRIX[::-1]]), INITIAL, selector=0))
    close(chosen(gap * 2, control=[[1], [0]]).mode_probabilities[-1], INITIAL @ MATRIX[::-1] @ MATRIX)


def test_the_filter_agrees_with_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    systems, bank = two_systems(0)
    members = [kalman.KalmanFilter(2, 1) for _ in systems]
    for member, system in zip(members, systems, strict=True):
        member.F, member.Q, member.H, member.R = system.transition, system.noise, system.sensor, system.sensor_noise
        member.x, member.P = system.mean[:, None].copy(), system.covariance.copy()
    peer, measurements = kalman.IMMEstimator(members, INITIAL.copy(), MATRIX), systems[0].random.normal(size=(30, 1))
    for measurement in measurements:
        peer.predict()
        peer.update(measurement)
    result = bank(measurements)
    close(result.mean[-1], peer.x.ravel(), 1e-9)
    close(result.covariance[-1], peer.P, 1e-9)
    close(result.mode_probabilities[-1], peer.mu, 1e-9)


def test_the_smoother_is_close_to_all_paths_enumerated():
    errors, agreed = [], []
    for seed in range(12):
        systems, bank = two_systems(seed)
        measurements = (
            model_of(systems[seed % 2]).simulate(5, generator=torch.Generator().manual_seed(seed)).measurements
        )
        paths, weights, means, log_likelihood = enumerate_modes(systems, MATRIX, INITIAL, measurements.numpy())
        chosen, result = np.eye(2)[paths], bank.smooth(measurements)
        pairs = np.einsum("p,pti,ptj->tij", weights, chosen[:, :-1], chosen[:, 1:])
        differences = (
            result.mode_probabilities.numpy() - np.einsum("p,pti->ti", weights, chosen),
            result.pair_probabilities.numpy() - pairs,
            (result.mean.numpy() - means) / result.std.numpy(),
            result.log_likelihood.sum().numpy() - log_likelihood,
            bank(measurements).mode_probabilities.numpy() - np.einsum("p,pti->ti", weights, chosen),
        )
        errors.append([np.abs(difference).max() for difference in differences])
        agreed.append(weights[(paths == result.modes.numpy()).all(1)].item() / weights.max())
    *smoothed, filtered = np.mean(errors, 0)  # of each case's largest error
    assert (np.array(smoothed) < [0.04, 0.04, 0.1, 0.1]).all()
    assert smoothed[0] < filtered / 4
    assert min(agreed) > 0.8


def test_the_smoother_is_exact_where_modes_leave_no_trace_in_the_state():
    systems = [RandomSystem(1, 1, seed) for seed in (0, 1)]
    for system in systems:
        system.transition = 0 * system.transition
    bank = hf.IMM([hf.KalmanFilter(model_of(system)) for system in systems], hf.Transitions(MATRIX, INITIAL))
    measurements = 2 * systems[0].random.normal(size=(6, 1))
    paths, weights, means, _ = enumerate_modes(systems, MATRIX, INITIAL, measurements)
    result = bank.smooth(measurements)
    close(result.mean, means)
    assert result.modes.tolist() == paths[weights.argmax()].tolist()


def test_mixing_does_not_drag_the_acceleration_to_zero():
    sensor = hf.PositionSensor(1, 1.0)
    steady = hf.KalmanFilter(hf.Model(hf.ConstantVelocity(1, 1.0), sensor, ([0, 0], 1.0)))
    speeding = hf.KalmanFilter(hf.Model(hf.ConstantAcceleration(1, 0.0), sensor, ([0, 0, 2], 0.01)))
    bank = hf.IMM([steady, speeding], 0.5)
    assert bank.names == ("x", "vx", "ax")
    close(bank([[math.nan]] * 10).mean[:, 2], 2.0)
    close(bank.smooth([[float(time**2)] for time in range(1, 11)]).mean[:, 2], 2.0, 0.02)


def test_mixing_takes_angles_the_short_way_round():
    def member(degrees):
        dynamics = hf.LinearDynamics([[1.0]], 0.0, names=["heading"], angles=["heading"])
        return hf.KalmanFilter(hf.Model(dynamics, hf.PositionSensor(1, 1.0), ([math.radians(degrees)], 0.0)))

    result = hf.IMM([member(179), member(-179)])([[math.nan]] * 3)
    close(result.mean.abs(), math.pi)
    close(result.std, math.radians(1))


def test_stacked_nonlinear_members_equal_members_run_apart():
    class Apart(hf.CubatureFilter):
        pass

    models = [
        hf.Model(hf.CoordinatedTurn(noise, noise / 10), hf.RangeBearingSensor([noise, 0.01]), ([30, 5, 1, 1, 0.1], 0.1))
        for noise in (0.01, 1.0)
    ]
    measurements = models[1].simulate(6, 3, generator=torch.Generator().manual_seed(0)).measurements
    stacked, apart = (hf.IMM([hf.CubatureFilter(models[0]), kind(models[1])]) for kind in (hf.CubatureFilter, Apart))
    close(stacked.smooth(measurements).mean, apart.smooth(measurements).mean)


def test_the_likelihood_is_differentiable_in_the_transitions():
    def log_likelihood(logits):
        return two_noise_levels(logits.softmax(-1))([[0.0], [5.0], [1.0]]).log_likelihood.sum()

    assert torch.autograd.gradcheck(
        log_likelihood, torch.tensor([[1.0, 0.0], [0.5, 2.0]], dtype=torch.float64, requires_grad=True)
    )


def test_a_mode_that_cannot_be_reached_stays_at_zero():
    result = two_noise_levels(hf.Transitions(np.eye(2), [1.0, 0.0])).smooth([[0.0], [5.0], [1.0]])
    close(result.mode_probabilities, [1.0, 0.0])
    assert result.modes.tolist() == [0, 0, 0]


def test_the_smoother_stays_calibrated_through_gaps_when_modes_differ_widely():
    generator, levels = torch.Generator().manual_seed(0), torch.tensor([0.01, 1.0, 100.0], dtype=torch.float64)

    def model(noise):
        return hf.Model(hf.DampedMotion(1, noise, 0.3), hf.PositionSensor(1, 0.1), ([0, 0], 1.0))

    noises = levels[torch.randint(3, (400, 6), generator=generator)].repeat_interleave(10, 1).unsqueeze(-1)
    truth = model(lambda control: control.unsqueeze(-1)).simulate(60, 400, control=noises, generator=generator)
    measurements = truth.measurements.masked_fill((torch.arange(60) % 6 > 1).unsqueeze(-1), math.nan)
    bank = hf.IMM([hf.KalmanFilter(model(level)) for level in levels])
    smoothed = bank.smooth(measurements)
    error, filtered = (result.error(truth.states)[..., 0].square().mean() for result in (smoothed, bank(measurements)))
    assert error < 0.3 * filtered
    assert 0.7 < error / smoothed.std[..., 0].square().mean() < 1.4


def test_a_noise_bank_around_motion_modes_is_the_bank_of_all_pairs(tmp_path):
    models = [
        hf.Model(hf.ConstantVelocity(1, noise), hf.PositionSensor(1, 1.0), ([0.0, 0.0], 1.0)) for noise in (0.1, 5)
    ]
    motion, switching = torch.tensor([[0.75, 0.25], [0.5, 0.5]]), torch.tensor([[0.875, 0.125], [0.125, 0.875]])
    nested = hf.noise_bank(
        hf.IMM([hf.KalmanFilter(model) for model in models], motion, modes=["calm", "agile"]), (1, 9), switching
    )
    members = [hf.KalmanFilter(model, adaptation=hf.Scaled(scale)) for scale in (1, 9) for model in models]
    rows = torch.tensor([[0.1], [0.3], [4.0], [0.2], [0.9]])
    expected = hf.IMM(members, torch.kron(switching, motion)).smooth(rows)
    hf.save(nested, tmp_path / "bank.safetensors")
    close(hf.load(tmp_path / "bank.safetensors").smooth(rows).mode_probabilities, expected.mode_probabilities)
    assert nested.modes[1] == "noise_x1_agile"
    uneven = hf.IMM([members[0], hf.IMM(members[1:3], motion)], switching).transitions(torch.ones(1))
    close(uneven, [[0.875, 0.0625, 0.0625], [0.125, 0.65625, 0.21875], [0.125, 0.4375, 0.4375]])
