"""Removes from the transitions the bias that comes from the IMM filter's approximate likelihood.

The filter merges the histories of modes at each step, and its likelihood then favours staying a little too much. On
tracks that are simulated from the fitted model, an exact likelihood would have a gradient of zero on average. The
gradient that this one has there, over its curvature, is the bias (a one-step parametric bootstrap).
"""

import math

import torch
from torch import Tensor

from hybridfilt.core.gaussian import shape_noise
from hybridfilt.learning.field.coordinates import Coordinates
from hybridfilt.learning.field.likelihood import scores_at
from hybridfilt.learning.field.parameters import Parameters, Structure
from hybridfilt.learning.field.pieces import Pieces
from hybridfilt.learning.field.uncertainty import Errors
from hybridfilt.models.dynamics.base import next_state

_MOVES, _COPIES = 200_000, (2, 10)  # about how many moves to simulate; the fewest and the most copies of the tracks
_DOUBT = 0.5  # the share of the correction that counts as a further error, since the bias depends on the unknown truth
_LARGEST = 1.0  # correction of a log odds; beyond it, one step is not to be trusted


def unbiased_transitions(
    structure: Structure, parameters: Parameters, pieces: Pieces, errors: Errors, seed: int
) -> tuple[Tensor, Tensor]:
    """The corrected transitions of the one group, and their standard errors, which include the correction's."""
    if "transitions" in structure.frozen or len(structure.responsive) == 1:
        return parameters.transitions[0], errors.std.transitions[0]
    copies = int((_MOVES / structure.total(pieces.moves(1))).clamp(*_COPIES))
    coordinates, seeds = Coordinates(structure), range(seed + 1, seed + 1 + copies)
    vector = coordinates.pack(parameters)
    gradient = torch.zeros_like(vector[0])
    for _, batch in pieces.repeated(copies).batches(64 * len(structure.pools)):
        measurements = _simulated(structure, parameters, batch, batch.draws(seeds, 4))
        batch = batch._replace(measurements=measurements, group=torch.zeros_like(batch.group))
        gradient += scores_at(structure, vector, parameters, batch)[1].nan_to_num(0.0, 0.0, 0.0).sum(0)
    bias = errors.inverse_curvature[0] @ structure.total(gradient) / copies
    plain = coordinates.unpack(vector, parameters).transitions[0]
    corrected = coordinates.unpack(vector - bias.clamp(-_LARGEST, _LARGEST), parameters).transitions[0]
    stretch = corrected * (1 - corrected) / (plain * (1 - plain)).clamp_min(1e-12)  # the error is one of log odds
    std = errors.std.transitions[0] * stretch * math.sqrt(1 + 1 / copies)
    return corrected, torch.hypot(std, _DOUBT * (corrected - plain))


def _simulated(structure: Structure, own: Parameters, batch: Pieces, draws: Tensor) -> Tensor:
    """Measurements like the ``batch``'s, from the same starts and with the same gaps.

    ``draws`` are standard normal, ``(dimensions, 4, time, pieces)``: two rows for the state, one for the sensor, and
    one that picks the mode.
    """
    size, pieces = len(structure.pools), torch.arange(len(batch.lengths), device=draws.device)
    dynamics = [structure.dynamics(mode, own) for mode in range(len(structure.responsive))]
    kicks, chances = draws[:, :2].flatten(0, 1), torch.special.ndtr(draws[0, 3])
    errors = draws[:, 2].permute(2, 1, 0) * own.sensor_noise[0, list(structure.pools)].sqrt()

    def picked(probabilities: Tensor, time: int) -> Tensor:
        return (probabilities.cumsum(1)[:, :-1] < chances[time, :, None]).sum(1)

    states, mode = [torch.cat([batch.measurements[:, 0] + errors[:, 0], kicks[:size, 0].T], 1)], picked(own.initial, 0)
    for time in range(1, batch.dt.shape[1]):
        state, dt, mode = states[-1], batch.dt[:, time, None], picked(own.transitions[0, mode], time)
        moved = [
            next_state(each, state, dt, None) + shape_noise(each.covariance_at(state, dt, None), kicks[:, time])
            for each in dynamics
        ]
        states.append(torch.stack(moved)[mode, pieces])
    measurements = torch.stack(states, 1)[..., :size] + errors
    measurements[:, 0] = batch.measurements[:, 0]
    return measurements.masked_fill(batch.measurements.isnan(), torch.nan)
