"""Find a drone's orientation from its gyroscope, its accelerometer and a position fix every tenth row.

    python examples/imu.py

No sensor measures the orientation. It shows in how the accelerometer's readings, once turned into the world's axes,
must add up to the path that the fixes draw.
"""

import math

import torch

import hybridfilt as hf

DT, FIX_EVERY = 0.02, 10
ACCELEROMETER, GYROSCOPE, FIX = 0.02, 0.002, 0.1  # two noise densities and a standard deviation
DYNAMICS = hf.InertialMotion(ACCELEROMETER**2, GYROSCOPE**2)


def fly(rows: int, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The true states, the inertial readings and the fixes of a weaving flight that starts turned by 30 degrees."""
    half = math.radians(30) / 2
    state = torch.tensor([0, 0, 0, 0, 0, 0, math.cos(half), 0, 0, math.sin(half)], dtype=torch.float64)
    states, readings = [], []
    for row in range(rows):
        phases = row * DT * torch.tensor([0.9, 1.3, 0.5], dtype=torch.float64)
        force = hf.rotate(state[6:], 3 * phases.cos() - DYNAMICS.gravity, inverse=True)
        readings.append(torch.cat([0.5 * phases.flip(0).sin(), force]))
        state = DYNAMICS(state, DT, readings[-1])
        states.append(state)
    truth, noise = torch.stack(states), torch.randn(rows, 9, generator=generator, dtype=torch.float64)
    densities = torch.tensor([GYROSCOPE] * 3 + [ACCELEROMETER] * 3)
    fixes = truth[:, :3] + FIX * noise[:, 6:]
    fixes[torch.arange(rows) % FIX_EVERY > 0] = math.nan
    return truth, torch.stack(readings) + densities / math.sqrt(DT) * noise[:, :6], fixes


def degrees_apart(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """The angle between the orientations of two states."""
    return (2 * (first[..., 6:] * second[..., 6:]).sum(-1).abs().clamp_max(1).acos()).rad2deg()


def main(rows: int = 1000) -> tuple[float, float]:
    """The error of the orientation in degrees: the filter's at the last row, and the smoother's at the first."""
    truth, readings, fixes = fly(rows, torch.Generator().manual_seed(0))
    level = ([0.0] * 6 + [1.0, 0.0, 0.0, 0.0], [1.0] * 6 + [0.03] * 4)  # unturned, give or take 20 degrees
    estimator = hf.ExtendedKalmanFilter(hf.Model(DYNAMICS, hf.PositionSensor(3, FIX**2), level))
    filtered, smoothed = (run(fixes, dt=DT, control=readings) for run in (estimator, estimator.smooth))
    return float(degrees_apart(filtered.mean[-1], truth[-1])), float(degrees_apart(smoothed.mean[0], truth[0]))


if __name__ == "__main__":
    print("The filter ends {:.2f} degrees off, and the smoother starts {:.2f} degrees off.".format(*main()))
