"""The physics of the cascaded tanks benchmark (Schoukens and Noël), as a user would bring their own.

A pump fills an upper tank, which drains into a lower one. Levels are in volts of the sensor, and a full tank reads 10.
Only the lower level is measured. When the upper tank overflows, some of the spill lands in the lower one.
"""

import torch

import hybridfilt as hf

FULL = 10.0
OVERFLOW = 0.5  # the rate at which water above the upper rim runs off, in 1/s


class Tanks(hf.ODE):
    """Torricelli's law: a tank drains at a rate proportional to the square root of its level."""

    def __init__(self, pump=0.04, upper_drain=0.05, inflow=0.05, lower_drain=0.05, spill=0.5, noise=1e-3):
        super().__init__(["lower", "upper"], [noise, noise])
        self.rates = torch.nn.Parameter(torch.tensor([pump, upper_drain, inflow, lower_drain]))
        self.spill = torch.nn.Parameter(torch.tensor(spill))
        self.empty = torch.nn.Parameter(torch.tensor(1.0))  # what the sensor reads when the lower tank is empty
        self.dead_band = torch.nn.Parameter(torch.tensor(0.5))  # the voltage below which the pump lifts no water

    def derivative(self, state, control):
        pump, upper_drain, inflow, lower_drain = self.rates
        lower_level, upper_level = state.split(1, -1)
        lower_root, upper_root = (lower_level - self.empty).clamp_min(1e-3).sqrt(), upper_level.clamp_min(1e-3).sqrt()
        overflow = OVERFLOW * (upper_level - FULL).relu()
        lower = inflow * upper_root - lower_drain * lower_root + self.spill * overflow
        upper = pump * (control - self.dead_band).relu() - upper_drain * upper_root - overflow
        return torch.cat([lower, upper], -1)

    def constrain(self, state):
        return torch.cat([state[..., :1].clamp_max(FULL), state[..., 1:]], -1)


class LevelSensor(hf.Sensor):
    """The lower level, up to where the sensor saturates."""

    def __init__(self, noise=1e-3):
        super().__init__(["level"], noise)

    def forward(self, state, control=None):
        return state[..., :1].clamp_max(FULL)
