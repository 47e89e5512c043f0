"""A positioning drive with friction, recorded in closed loop: a plant that integrates, and is far from linear.

The mass, the friction and the offset are those published for the EMPS benchmark (Janot, Gautier and Brunot 2019). The
controller, the reference and the noise are ours.
"""

import numpy as np
import torch

from hybridfilt.data.tracks import Tracks

MASS, VISCOUS, COULOMB, OFFSET = 95.1, 203.5, 20.4, -3.16  # kg, N s/m, N and N
_SUBSTEPS, _CREEP = 4, 5e-4  # below this speed, in m/s, friction grows in proportion


def simulate(rows: int, generator: torch.Generator, step: float = 0.002, noise: float = 1e-6) -> Tracks:
    """One record of the motor's force in N and the position in m, which is measured with a deviation of ``noise``."""
    errors = noise * torch.randn(rows, generator=generator, dtype=torch.float64).numpy()
    position, velocity, before, record = 0.0, 0.0, float(errors[0]), []
    for wanted, error in zip(_reference(rows, step, generator).tolist(), errors.tolist(), strict=True):
        measured = position + error
        force = 6000 * (50 * (wanted - measured) - (measured - before) / step)
        record.append((measured, force))
        before = measured
        for _ in range(_SUBSTEPS):
            friction = VISCOUS * velocity + COULOMB * min(max(velocity / _CREEP, -1), 1) + OFFSET
            change = (force - friction) / MASS * step / _SUBSTEPS
            position, velocity = position + (velocity + change / 2) * step / _SUBSTEPS, velocity + change
    positions, forces = torch.tensor(record, dtype=torch.float64).split(1, -1)
    time = step * torch.arange(rows, dtype=torch.float64)
    return Tracks(("drive",), torch.tensor([rows]), time, positions, forces, "m", "s", measurement_names=("position",))


def _reference(rows: int, step: float, generator: torch.Generator) -> np.ndarray:
    """Moves between random places within 0.25 m, each taking 1 to 2 s."""
    moves = int(rows * step) + 2
    draws = torch.rand(2, moves, generator=generator, dtype=torch.float64).numpy()
    times, places = np.cumsum(np.r_[0, 1 + draws[0]]), np.r_[0, 0.25 * draws[1]]
    progress = np.interp(step * np.arange(rows), times, np.arange(moves + 1))
    move, share = progress.astype(int), progress % 1
    return places[move] + (places[move + 1] - places[move]) * (1 - np.cos(np.pi * share)) / 2
