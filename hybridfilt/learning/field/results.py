"""What learning a field returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybridfilt.core.settings import Values
from hybridfilt.learning.field.attraction import SIGNIFICANT, Attraction
from hybridfilt.learning.field.effects import Interval
from hybridfilt.models.field import SplineField, as_points, basis_at


@dataclass(frozen=True, kw_only=True)
class FieldFit:
    """A field and the modes of the agents in it, in the units of the tracks.

    *Rows* are ``(rows,)`` for `Tracks` and ``(tracks, time)`` for padded positions. The dimensions are the ``axes``.

    Attributes:
        field: the potential. Its gradient is an acceleration, and its mean over the measured positions is 0,
            unless its splines fall to zero outside their grid.
        covariance: ``(splines, splines)``, of the flattened coefficients.
        p_value: of the hypothesis that there is no field.
        held_out_gain: the log-likelihood per step of tracks left out of the fit, over the same modes with no field.
        axes: the coordinates along which something moves; a constant z is left out.
        modes: the modes' names.
        transitions: ``(modes, modes)``, the probability of going from one mode to another in one frame.
        transitions_std: their standard errors.
        frame: the median time between rows.
        damping: ``(modes,)``, per unit of time. It and ``noise`` are NaN for a mode with a motion of its own.
        noise: ``(modes, dimensions)``, the intensity of the random acceleration. x and y share theirs.
        sensor_noise: ``(dimensions,)``, the variance of a measured position.
        mean: ``(*rows, 2 * dimensions)``, the smoothed position, and the velocity on the way to it.
        std: ``(*rows, 2 * dimensions)``.
        mode_probabilities: ``(*rows, modes)``.
        visited: ``(points, dimensions)``, the measured positions that the field rests on.
        em_history: ``(iterations,)``, the log-likelihood per step before each iteration of EM.
        refinement_history: ``(iterations,)``, the same during the refinement.
        attraction: the source or the direction of the pull, and its size: what `find_source` returns.
        responding: the share of the measured rows that are in a responsive mode, with its 95% interval. If no field
            is detected, there is nothing to respond to, and it only tells modes of different speeds apart.
    """

    field: SplineField
    covariance: Tensor
    p_value: float
    held_out_gain: float
    axes: tuple[int, ...]
    modes: tuple[str, ...]
    transitions: Tensor
    transitions_std: Tensor
    frame: float
    damping: Tensor
    noise: Tensor
    sensor_noise: Tensor
    mean: Tensor
    std: Tensor
    mode_probabilities: Tensor
    visited: Tensor
    em_history: Tensor
    refinement_history: Tensor
    attraction: Attraction | None = None
    responding: Interval | None = None

    def __repr__(self) -> str:
        return f"FieldFit(p_value={self.p_value:.3g}, held_out_gain={self.held_out_gain:.3g}, modes={self.modes})"

    @property
    def detected(self) -> bool:
        """Whether there is a field: see `Attraction.detected`."""
        return self.p_value <= SIGNIFICANT if self.attraction is None else self.attraction.detected

    def known(self, position: Values) -> Tensor:
        """``(...)``: whether a track passed within half a spline's spacing of ``position`` ``(..., dimensions)``."""
        from scipy.spatial import KDTree

        points = as_points(self.field, position).movedim(0, -1)
        reach = float(self.field.spacing) * 0.499  # not a half, at which whole pixels would tie
        distances = KDTree(self.visited.numpy()).query(points.detach().nan_to_num().numpy(), distance_upper_bound=reach)
        return torch.as_tensor(distances[0]).isfinite() & points.isfinite().all(-1)

    def potential_std(self, position: Values) -> Tensor:
        """The standard error ``(...)`` of the potential at ``position`` ``(..., dimensions)``."""
        return self._std(position, gradient=False)[..., 0]

    def force_std(self, position: Values) -> Tensor:
        """The standard error ``(..., dimensions)`` of the force."""
        return self._std(position, gradient=True)

    def _std(self, position: Values, gradient: bool) -> Tensor:
        points, parts = as_points(self.field, position), []
        for part in points.reshape(len(points), -1).split(1000, 1):
            basis = basis_at(self.field, part)
            rows, indices = basis.gradients if gradient else basis.values[None], basis.indices.T
            local = self.covariance[indices[:, :, None], indices[:, None]]
            parts.append(torch.einsum("dip,pij,djp->pd", rows, local, rows))
        variances = torch.cat(parts)
        return variances.clamp_min(0).sqrt().view(*points.shape[1:], variances.shape[1])
