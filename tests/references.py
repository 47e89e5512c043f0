"""Slow, plain answers that share no code with the library."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def dense_posterior(*arguments):
    """`joint_posterior`, with the covariance of each step alone: ``(time, n, n)``."""
    means, joint, log_likelihood = joint_posterior(*arguments)
    return means, np.einsum("titj->tij", joint.reshape(means.shape * 2)), log_likelihood


def joint_posterior(mean, covariance, transitions, offsets, noises, sensors, sensor_noises, measurements):
    """Condition the joint Gaussian of all states on all finite measurements. Each matrix is a list over time.

    Returns the means ``(time, n)``, the covariance ``(time n, time n)`` and the log-likelihood.
    """
    steps, size = len(measurements), len(mean)
    reach, means, rows = np.eye(size, size * (steps + 1)), [], []
    for time in range(steps):
        mean = transitions[time] @ mean + offsets[time]
        reach = transitions[time] @ reach + np.eye(size, size * (steps + 1), size * (time + 1))
        means.append(mean)
        rows.append(reach)
    mean, reach = np.concatenate(means), np.vstack(rows)
    joint = reach @ block_diag(covariance, *noises[:steps]) @ reach.T
    values = np.ravel(measurements)
    seen = np.isfinite(values)
    sensor, noise = block_diag(*sensors[:steps])[seen], block_diag(*sensor_noises[:steps])[np.ix_(seen, seen)]
    log_likelihood = 0.0
    if seen.any():
        spread = sensor @ joint @ sensor.T + noise
        log_likelihood = multivariate_normal(sensor @ mean, spread).logpdf(values[seen])
        gain = np.linalg.solve(spread, sensor @ joint).T
        mean, joint = mean + gain @ (values[seen] - sensor @ mean), joint - gain @ sensor @ joint
    return mean.reshape(steps, size), joint, log_likelihood


def least_squares_posterior(variances, transition, noises, sensor, sensor_noise, measurements):
    """The posterior from a regression on the first state and all shocks, which no vague prior troubles.

    The prior has the mean 0 and ``variances``, which may be infinite. ``noises`` are the variances of the shocks to the
    leading components. Returns the means and the standard deviations ``(time, n)``, and the diffuse log-likelihood.
    """
    size, shocks, steps = len(variances), len(noises), len(measurements)
    reach, rows = np.eye(size, size + shocks * steps), []
    for time in range(steps):
        reach = transition @ reach
        reach[:shocks, size + shocks * time : size + shocks * (time + 1)] += np.eye(shocks)
        rows.append(reach)
    reach, values, spreads = np.stack(rows), np.ravel(measurements), np.r_[variances, np.tile(noises, steps)]
    seen = np.isfinite(values)
    design = np.vstack([np.vstack(sensor @ reach)[seen] / sensor_noise**0.5, np.diag(spreads**-0.5)])
    target = np.r_[values[seen] / sensor_noise**0.5, np.zeros(len(spreads))]
    basis, triangle = np.linalg.qr(design)
    root = np.linalg.inv(triangle)
    best = root @ basis.T @ target
    volume = seen.sum() * np.log(2 * np.pi * sensor_noise) + np.log(spreads[np.isfinite(spreads)]).sum()
    log_likelihood = -(volume + np.square(target - design @ best).sum()) / 2 - np.log(abs(np.diag(triangle))).sum()
    return reach @ best, np.linalg.norm(reach @ root, axis=-1), log_likelihood


class RandomSystem:
    """A stable linear system with correlated noises."""

    def __init__(self, size, sensors, seed=0, noise_rank=None):
        self.random = random = np.random.default_rng(seed)
        matrix = random.normal(size=(size, size))
        self.transition = 0.9 * matrix / np.abs(np.linalg.eigvals(matrix)).max()
        self.sensor, self.mean = random.normal(size=(sensors, size)), random.normal(size=size)
        self.noise = self.covariance_of(size, noise_rank)
        self.sensor_noise, self.covariance = self.covariance_of(sensors), self.covariance_of(size)

    def covariance_of(self, size, rank=None):
        factor = self.random.normal(size=(size, rank or size + 2))
        return factor @ factor.T / size

    def posterior(self, measurements):
        parts = (self.transition, 0 * self.mean, self.noise, self.sensor, self.sensor_noise)
        return dense_posterior(
            self.mean, self.covariance, *([part] * len(measurements) for part in parts), measurements
        )


def enumerate_modes(systems, matrix, initial, measurements):
    """Weigh every path of modes. Returns the paths, their probabilities, the smoothed means and the log-likelihood."""
    paths = np.array(list(itertools.product(range(len(systems)), repeat=len(measurements))))
    logs, means = [], []
    for path in paths:
        chosen = [systems[mode] for mode in path]
        parts = zip(*((s.transition, 0 * s.mean, s.noise, s.sensor, s.sensor_noise) for s in chosen), strict=True)
        mean, _, log_likelihood = dense_posterior(systems[0].mean, systems[0].covariance, *parts, measurements)
        logs.append(log_likelihood + np.log((initial @ matrix)[path[0]] * matrix[path[:-1], path[1:]].prod()))
        means.append(mean)
    total = np.logaddexp.reduce(logs)
    weights = np.exp(np.array(logs) - total)
    return paths, weights, np.einsum("p,ptn->tn", weights, np.array(means)), total


def sigma_step(mean, covariance, dynamics, noise, sensor, sensor_noise, measurement, alpha=1.0, beta=0.0, kappa=0.0):
    """One textbook step of the unscented filter; with the default parameters, of the cubature filter."""

    def transform(mean, covariance, function):
        size = len(mean)
        spread = alpha**2 * (size + kappa)
        root = np.linalg.cholesky(spread * covariance).T
        points = np.vstack([mean, mean + root, mean - root])
        weights = np.r_[1 - size / spread, np.full(2 * size, 0.5 / spread)]
        values = np.array([function(point) for point in points])
        centre = weights @ values
        weights[0] += 1 - alpha**2 + beta
        weighted = weights[:, None] * (values - centre)
        return centre, (values - centre).T @ weighted, (points - mean).T @ weighted

    mean, covariance, _ = transform(mean, covariance, dynamics)
    covariance = covariance + noise
    expected, spread, cross = transform(mean, covariance, sensor)
    gain = cross @ np.linalg.inv(spread + sensor_noise)
    return mean + gain @ (measurement - expected), covariance - gain @ cross.T
