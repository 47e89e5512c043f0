"""Parts that make `HybridDynamics` on ``x, y, vx, vy`` learn the same whatever the units, the origin and the rate."""

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.part import Part
from hybridfilt.core.settings import MATRIX, POSITIVE, VECTOR, Values, check_count
from hybridfilt.models.networks.mlp import MLP, apply_layer


def spaced_lags(lags: int) -> list[int]:
    """Which of ``lags`` states to look at, from 0 for the newest: all recent ones, then ever fewer."""
    chosen = [0]
    while chosen[-1] < lags - 1:
        chosen.append(min(lags - 1, max(chosen[-1] + 1, round(1.4 * chosen[-1]))))
    return chosen


class VelocityFeatures(Part):
    """An encoder that gives the newest velocity and how it has changed, and never a position.

    The input is ``(..., lags, 2 d)``. The output holds the velocity over ``speed``; then its changes between
    `spaced_lags`, newest first, each over ``change`` and the root of the steps that it spans; then, if
    ``control_scale`` is given, the control less ``control_mean`` over that. Give ``dimensions`` if further
    components follow the velocities. The columns of ``frame`` are the axes along which velocities are taken.
    """

    _fixed = ("lags",)
    speed: Tensor
    change: Tensor
    control_mean: Tensor | None
    control_scale: Tensor | None
    frame: Tensor | None
    _chosen: Tensor
    _spans: Tensor

    def __init__(
        self,
        lags: int,
        speed: Values,
        change: Values,
        control_mean: Values = None,
        control_scale: Values = None,
        dimensions: int | None = None,
        frame: Values = None,
    ) -> None:
        super().__init__()
        self.dimensions = dimensions
        self._declare("frame", frame, MATRIX)
        self.lags = check_count(lags, "lags")
        self._declare("speed", speed, POSITIVE)
        self._declare("change", change, POSITIVE)
        self._declare("control_mean", control_mean, VECTOR)
        self._declare("control_scale", control_scale, VECTOR)
        if not (self.speed > 0).all() or not (self.change > 0).all():
            raise InputError("speed and change are scales, and must be above 0")
        chosen = torch.tensor(spaced_lags(lags))
        self._constant("_chosen", chosen)
        self._constant("_spans", chosen.diff().double().sqrt().unsqueeze(-1))

    def forward(self, history: Tensor, control: Tensor | None = None) -> Tensor:
        axes = self.dimensions or history.shape[-1] // 2
        velocities = history[..., axes : 2 * axes][..., self._chosen, :]
        velocities = velocities if self.frame is None else velocities @ self.frame
        changes = (velocities.diff(dim=-2) / self._spans).flatten(-2)
        features = [velocities[..., 0, :] / self.speed[..., None], changes / -self.change[..., None]]
        if self.control_scale is not None:
            if control is None or control.shape[-1] != self.control_scale.shape[-1]:
                raise InputError(f"this model learned with {self.control_scale.shape[-1]} control inputs; give as many")
            centred = control if self.control_mean is None else control - self.control_mean
            features.append((centred / self.control_scale).expand(*changes.shape[:-1], -1))
        return torch.cat(features, -1)


class AsAcceleration(Part):
    """A decoder that takes the network's output, times ``scale``, as an acceleration held over the step.

    Args:
        longest: it acts for at most this long, so that what was learned on short steps is not carried across a gap.
        early: whether it fades to zero over the step instead. Held steady, it can flip the velocity to and fro with no
            effect on the position, where no sensor sees it and an online learner lets it grow.
        further: how many components follow the velocities. They are left alone.
        frame: its columns are the axes of the network's output, if those are not x, y and z.
    """

    scale: Tensor
    frame: Tensor | None

    def __init__(
        self,
        scale: Values,
        longest: float | None = None,
        *,
        early: bool = False,
        further: int = 0,
        frame: Values = None,
    ) -> None:
        super().__init__()
        self._declare("scale", scale, POSITIVE)
        self._declare("frame", frame, MATRIX)
        self.longest, self.early, self.further = longest, early, further

    def forward(self, output: Tensor, dt: Tensor) -> Tensor:
        acting = dt if self.longest is None else dt.clamp_max(self.longest)
        output = output if self.frame is None else output @ self.frame.mT
        change = output * (self.scale[..., None] * acting)
        moved = torch.cat([change * (dt - acting / (3 if self.early else 2)), change], -1)
        return nn.functional.pad(moved, (0, self.further)) if self.further else moved


class MotionNetwork(Part):
    """A network for `VelocityFeatures`: a linear filter over the lags, beside a small MLP on the newest two.

    The filter has taps that all axes share, which learn from every axis at once, and taps of each axis' own.
    Control inputs go to the MLP and to a linear path. The output starts at zero.
    """

    _fixed = ("dimensions", "lags", "hidden", "controls")

    def __init__(
        self,
        dimensions: int,
        lags: int,
        hidden: int = 4,
        controls: int = 0,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.dimensions, self.lags, self.hidden, self.controls = dimensions, check_count(lags, "lags"), hidden, controls
        self._rows = len(spaced_lags(lags))
        self._sizes = [self._rows * (1 + dimensions), controls * dimensions]
        self.taps = nn.Parameter(torch.zeros(sum(self._sizes), dtype=torch.float64))
        inputs = min(lags, 2) * dimensions + controls
        self.mlp = MLP(inputs, hidden, dimensions, activation="tanh", spread=0.5, generator=generator)
        with torch.no_grad():
            self.mlp.weights[-(hidden + 1) * dimensions :] = 0

    def forward(self, features: Tensor) -> Tensor:
        return self.with_weights(torch.cat([self.taps, self.mlp.weights]), features)

    def with_weights(self, weights: Tensor, features: Tensor) -> Tensor:
        taps, gains, rest = weights.split([*self._sizes, len(self.mlp.weights)], -1)
        motion, control = features.split([self._rows * self.dimensions, self.controls], -1)
        taps, recent = taps.unflatten(-1, (self._rows, -1)), motion[..., : 2 * self.dimensions]
        output = ((taps[..., :1] + taps[..., 1:]) * motion.unflatten(-1, (self._rows, -1))).sum(-2)
        if self.controls:
            output, recent = output + apply_layer(gains, control), torch.cat([recent, control], -1)
        return output + self.mlp.with_weights(rest, recent)

    def variances(self, linear: float, fading: float, mlp: float) -> Tensor:
        """A prior variance for each weight. Each older tap has ``fading`` times the variance of the one before."""
        shared = linear * fading ** torch.arange(self._rows, dtype=torch.float64)[:, None]
        taps = torch.cat([shared, 0.1 * shared.expand(-1, self.dimensions)], 1).flatten()
        return torch.cat([taps, taps.new_full(self._sizes[1:], linear), taps.new_full(self.mlp.weights.shape, mlp)])
