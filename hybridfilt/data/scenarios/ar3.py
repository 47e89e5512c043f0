"""The third-order autoregression of Tang et al. (2024), of which the physics knows only the first lag."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.models.dynamics.autoregressive import Autoregressive
from hybridfilt.models.dynamics.base import Dynamics, LinearDynamics
from hybridfilt.models.model import Model, Simulation
from hybridfilt.models.sensors.gaussian import PositionSensor

_PRINTED = (((0.5, -0.3), (0.4, -0.2)), ((0.2, 0.1), (0.1, 0.2)), ((-0.1, 0.05), (-0.05, 0.1)))
_FIRST_VARIANCE = 0.01


class Variant(NamedTuple):
    """``factors`` multiply the three printed matrices, and ``kick`` is where the oldest lag starts."""

    factors: tuple[float, float, float]
    noise: float
    sensor_noise: float
    kick: float = 0.0

    def coefficients(self) -> Tensor:
        return torch.tensor(self.factors, dtype=torch.float64)[:, None, None] * torch.tensor(
            _PRINTED, dtype=torch.float64
        )

    def physics(self, noise_factor: float | Tensor = 1.0) -> LinearDynamics:
        return LinearDynamics(self.coefficients()[0], self.noise * noise_factor)

    def model(self, dynamics: Dynamics) -> Model:
        """``dynamics`` with the study's sensor, and a prior that does not know of the kick."""
        return Model(dynamics, PositionSensor(2, self.sensor_noise), ([0.0, 0.0], _FIRST_VARIANCE))

    def true_model(self, variance: float = _FIRST_VARIANCE) -> Model:
        start = [0.0] * 4 + [self.kick] * 2
        return Model(
            Autoregressive(self.coefficients(), self.noise), PositionSensor(2, self.sensor_noise), (start, variance)
        )

    def simulate(self, runs: int, steps: int, generator: torch.Generator) -> Simulation:
        return self.true_model(0.0).simulate(steps, runs, generator=generator)


VARIANTS = {
    "long_memory": Variant((1.0, 2.7, 1.0), 0.01, 0.01),
    "printed": Variant((1.0, 1.0, 1.0), 0.01, 0.01),
    "kicked": Variant((2.0, 2.0, 2.0), 1e-4, 0.1, kick=10.0),
}
