"""What each measured step says about the force where it began.

The steps are fitted as a regression that switches among three modes, from resting to fast:

    step = persistence[mode] * last step + gain[mode] * force + noise[mode]

The modes are found with no force, so they know nothing of where a cell is or where it heads, and favour no field over
another. Given them, the log-likelihood of any force ``F`` is ``Σ F pull - F² weight / 2`` over the steps and axes.
Units are those of the `Survey`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import places
from hybridfilt.learning.field.survey import Survey

_FIRST_VARIANCES, _LEAST_VARIANCE = (0.05, 0.5, 3.0), 1e-3
_ITERATIONS = 15
_CHAIN = 40  # steps; the chain of modes starts afresh after so many, which keeps the loop over time short
_OUTLIER = 3.0  # standard deviations, at which a residual is capped
_GAIN_SPREAD = 0.5  # the prior standard deviation of a gain, over the average one
_MARGIN = 2.0  # standard deviations from the edge of the view


class Steps(NamedTuple):
    """The moves between measured rows.

    Attributes:
        start: ``(steps, dimensions)``.
        change: ``(steps, dimensions)``, the displacement.
        frames: ``(steps,)``, how long it took.
        track: ``(steps,)``, numbered from 0 without gaps.
        place: ``(steps,)``, the step's number within its unbroken run.
    """

    start: Tensor
    change: Tensor
    frames: Tensor
    track: Tensor
    place: Tensor

    @classmethod
    def of(cls, survey: Survey) -> "Steps":
        line = survey.timeline
        position, time, moved = line.position[line.slots], line.dt.cumsum(0)[line.slots], ~line.first[1:]
        place = places((line.first.cumsum(0) - 1).bincount())[1:] - 1
        track = line.track[1:][moved].unique(return_inverse=True)[1]
        return cls(position[:-1][moved], position.diff(dim=0)[moved], time.diff()[moved], track, place[moved])


class StepModes:
    """The regression's modes, fitted by EM.

    Args:
        pools: for each axis, the number of the pool with which it shares its noise.
    """

    def __init__(self, steps: Steps, pools: tuple[int, ...]) -> None:
        step = (steps.change / steps.frames.sqrt()[:, None])[:, None]  # (steps, 1, axes), against (modes, axes)
        last = step.roll(1, 0) * (steps.place > 0)[:, None, None]
        sharing = (torch.tensor(pools)[:, None] == torch.tensor(pools)).double()
        variance = step.new_tensor(_FIRST_VARIANCES)[:, None] * step.square().mean(0) @ (sharing / sharing.sum(0))
        residual, transitions = step, 0.1 + 0.7 * torch.eye(len(variance), dtype=step.dtype)
        for _ in range(_ITERATIONS):
            variance = variance.clamp_min(_LEAST_VARIANCE)
            log_likelihood = -(residual.square() / variance + variance.log()).sum(2) / 2
            probability, switches = _smoothed_chain(log_likelihood, steps.place % _CHAIN, transitions)
            transitions = (switches + 0.1) / (switches + 0.1).sum(1, keepdim=True)
            share = probability[..., None]
            persistence = (share * step * last).sum((0, 2)) / ((share * last.square()).sum((0, 2)) + 1e-9)
            residual = step - persistence.clamp(-0.9, 0.9)[:, None] * last
            variance = (share * residual.square()).sum(0) / (share.sum(0) + 1e-9) @ (sharing / sharing.sum(0))
        std = variance.clamp_min(_LEAST_VARIANCE).sqrt()

        # A step out of the view is never seen, so those that are seen near its edge lean inward. They do not count.
        low, high = steps.start.amin(0), steps.start.amax(0)
        room = torch.minimum(steps.start - low, high - steps.start)[:, None]
        share = share * (room >= torch.minimum(_MARGIN * std, (high - low) / 5))
        scale = std[:, :1] / std  # a gain of 1 is a drift of one standard deviation along the first axis
        self._pulls = share * scale * (residual / std).clamp(-_OUTLIER, _OUTLIER)
        self._weights = share * scale.square()

    def evidence(self, gains: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The pull and the weight ``(steps, dimensions)``. Without ``gains`` ``(modes,)``, the moving modes have 1.
        The resting mode then has none, since the least creep of the tissue would count for much in it."""
        gains = self._pulls.new_tensor([0.0, 1.0, 1.0]) if gains is None else gains
        return gains @ self._pulls, gains.square() @ self._weights

    def gains(self, force: Tensor, dispersion: Tensor) -> Tensor:
        """How strongly each mode follows ``force`` ``(steps, dimensions)``. One that says little gets the average."""
        force = force[:, None]
        pull, weight = (force * self._pulls).sum((0, 2)), (force.square() * self._weights).sum((0, 2))
        average = (pull.sum() / weight.sum().clamp_min(1e-300)).clamp_min(1e-9)
        prior = dispersion / _GAIN_SPREAD**2
        return ((average * pull + prior) / (average.square() * weight + prior)).clamp_min(0)


def _smoothed_chain(log_likelihood: Tensor, place: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor]:
    """Each step's probabilities of the modes, and the expected number of each switch, by the forward-backward
    algorithm. ``log_likelihood`` is ``(steps, modes)``, and a chain starts at each ``place`` of 0."""
    chain = (place == 0).cumsum(0) - 1
    likelihood = log_likelihood.new_ones(int(place.max()) + 1, int(chain[-1]) + 1, len(transitions))
    likelihood[place, chain] = log_likelihood.softmax(1)
    forward, backward = likelihood.clone(), torch.ones_like(likelihood)
    for now in range(1, len(likelihood)):
        joint = (forward[now - 1] @ transitions) * likelihood[now]
        forward[now] = joint / joint.sum(1, keepdim=True)
        later = (backward[-now] * likelihood[-now]) @ transitions.T
        backward[-now - 1] = later / later.sum(1, keepdim=True)
    probability, linked = (forward * backward)[place, chain], place > 0
    before, after = forward[place - 1, chain][linked], (backward * likelihood)[place, chain][linked]
    switches = transitions * (before.T @ (after / ((before @ transitions) * after).sum(1, keepdim=True)))
    return probability / probability.sum(1, keepdim=True), switches
