"""What filters return. Shapes are ``(tracks, time, ...)``; one track has no track axis, and one step no time axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import angle_mask, wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import standard_deviations
from hybridfilt.core.layout import batch_last, join, take_tracks, tree_leaves, tree_map
from hybridfilt.core.precision import without_autocast
from hybridfilt.core.quaternions import embedded
from hybridfilt.core.settings import Values, as_tensor


class TrackIndexError(InputError, IndexError):
    """A track that a state does not have. As an `IndexError` it ends a loop over the state."""


@dataclass(frozen=True)
class State:
    """All that a filter carries from one step to the next. Pass it back to go on.

    `Filter.initial_state` makes one from a mean and a covariance. ``state[tracks]`` selects tracks by a number, a
    slice, a list of numbers or a mask; a single number gives a state with no track axis.

    Attributes:
        belief: the filter's own tensors. Their form may change between releases.
        tracks: how many tracks it holds, or None for one track without a track axis.
    """

    belief: Any = field(repr=False)
    tracks: int | None

    def __post_init__(self) -> None:
        if not (self.tracks is None or isinstance(self.tracks, int)):
            raise InputError(
                "to make a State from a mean and a covariance, call filter.initial_state(mean, covariance)"
            )

    def detach(self) -> "State":
        """The same state without its autograd history."""
        return State(tree_map(Tensor.detach, self.belief), self.tracks)

    def __getitem__(self, tracks: Any) -> "State":
        numbers = np.arange(self._count())
        try:
            chosen = numbers[tracks.cpu().numpy() if isinstance(tracks, Tensor) else tracks]
        except IndexError as error:
            raise TrackIndexError(f"cannot select {tracks} from a state of {len(numbers)} tracks: {error}") from None
        if chosen.ndim > 1:
            raise InputError("select the tracks of a state by a number, a slice, a flat list of numbers or a mask")
        places = torch.tensor(chosen.tolist(), dtype=torch.int64, device=tree_leaves(self.belief)[0].device)
        return State(take_tracks(self.belief, places.view(-1)), len(chosen) if chosen.ndim else None)

    @classmethod
    def join(cls, states: Sequence["State"]) -> "State":
        """One state with the tracks of all ``states``, in their order. They must come from the same filter."""
        if not isinstance(states, Sequence) or not states or not all(isinstance(state, State) for state in states):
            raise InputError("State.join takes a list of one or more states")
        counts = [state._count() for state in states]

        def joined(*leaves: Tensor) -> Tensor:
            if len({(leaf.ndim, leaf.dtype, len(leaf) if leaf.ndim > 1 else 0) for leaf in leaves}) > 1:
                raise ValueError("their sizes or dtypes differ")
            return join([leaf.expand(*leaf.shape[:-1], n) for leaf, n in zip(leaves, counts, strict=True)], -1)

        try:
            beliefs = [state.belief for state in states]
            if len({(type(belief), len(tree_leaves(belief))) for belief in beliefs}) > 1:
                raise ValueError("they hold different things")
            align = getattr(beliefs[0], "aligned", list)  # a belief whose shapes vary knows how to make them agree
            return State(tree_map(joined, *align(beliefs)), sum(counts))
        except (ValueError, RuntimeError) as error:
            raise InputError(f"only states of the same filter can be joined, but {error}") from None

    def to(self, *arguments: Any, **options: Any) -> "State":
        """The same state on another device or in another dtype, for a filter that was moved by the same `to`.

        Args:
            *arguments: as for `torch.Tensor.to`.
            **options: likewise.
        """

        def moved(leaf: Tensor) -> Tensor:
            target = torch.empty(0, device=leaf.device).to(*arguments, **options)
            return leaf.to(*arguments, **options) if leaf.is_floating_point() else leaf.to(target.device)

        return State(tree_map(moved, self.belief), self.tracks)

    def _count(self) -> int:
        return 1 if self.tracks is None else self.tracks

    def _index(self, track: int) -> int:
        """``track`` counted from the front, or an error if there is no such track."""
        tracks = self.tracks or 1
        if not -tracks <= track < tracks:
            raise InputError(f"the state has {tracks} tracks, so there is no track {track}")
        return track % tracks


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The beliefs of a filter or a smoother.

    Attributes:
        mean: ``(tracks, time, n)``.
        covariance: ``(tracks, time, n, n)``; None under ``keep="mean"``.
        log_likelihood: ``(tracks, time)``, of each measurement given those before it; 0 where it is missing.
        nis: ``(tracks, time)``, the normalised innovation squared over the measured components; 0 where there are none.
        failed: ``(tracks, time)``, True where a measurement could not be used or the estimate is not finite.
        state: the filter's state after the last step.
        names: the state's components.
        angles: those of them that are angles.
        quaternion: those of them that are a unit quaternion.
        forecast: ``(tracks, time, n)``, the state expected ``horizon`` steps after each step, if that was asked for.
        mode_probabilities: ``(tracks, time, modes)``, from filters with modes.
        noise_scale: ``(tracks, time)``, the sensor's variance as a multiple of the model's, from filters that adapt it.
        rejected: ``(tracks, time, m)``, True where a `Gated` sensor's measurement was left out.
        predicted_mean: ``(tracks, time, n)``, before each update. This and the rest come with ``details=True``.
        predicted_covariance: ``(tracks, time, n, n)``, before each update.
        innovation: ``(tracks, time, m)``, the measurement less its prediction; NaN where it is missing.
        innovation_covariance: ``(tracks, time, m, m)``, with the noise that the update used.
        gain: ``(tracks, time, n, m)``, zero for components that were not used. A bank has no single gain.
    """

    mean: Tensor
    covariance: Tensor | None = None
    log_likelihood: Tensor
    nis: Tensor
    failed: Tensor
    state: State
    names: tuple[str, ...]
    angles: tuple[str, ...]
    forecast: Tensor | None = None
    mode_probabilities: Tensor | None = None
    noise_scale: Tensor | None = None
    quaternion: tuple[str, ...] = ()
    rejected: Tensor | None = None
    predicted_mean: Tensor | None = None
    predicted_covariance: Tensor | None = None
    innovation: Tensor | None = None
    innovation_covariance: Tensor | None = None
    gain: Tensor | None = None

    @property
    def std(self) -> Tensor:
        """The standard deviation of each component, ``(tracks, time, n)``."""
        return standard_deviations(self._covariance())

    def error(self, truth: Values) -> Tensor:
        """The error ``mean - truth``, with angles taken the short way round.

        Args:
            truth: the true states, shaped like ``mean``. A quaternion counts in whichever of its two signs is nearer.

        Returns:
            ``(tracks, time, n)``.
        """
        truth = as_tensor(truth, "truth", self.mean)
        if truth.shape != self.mean.shape:
            raise InputError(
                f"truth must have the shape of the mean, {tuple(self.mean.shape)}; got {tuple(truth.shape)}"
            )
        if self.quaternion:
            own = embedded(truth, self.names.index(self.quaternion[0]))
            truth = torch.where((own * self.mean).sum(-1, keepdim=True) < 0, truth - 2 * own, truth)
        angles = angle_mask([name in self.angles for name in self.names])
        return wrap(batch_last(self.mean - truth, 1), None if angles is None else angles.to(truth)).movedim(0, -1)

    @without_autocast
    def nees(self, truth: Values) -> Tensor:
        """The normalised estimation error squared, ``eᵀ P⁻¹ e`` for the `error` ``e`` and the covariance ``P``.

        Args:
            truth: the true states, shaped like ``mean``.

        Returns:
            ``(tracks, time)``. Its mean is about ``n`` if the covariances are right; see `chi_square_bounds`.
        """
        error, covariance = batch_last(self.error(truth), 1), batch_last(self._covariance(), 2)
        if self.quaternion:  # it has three degrees of freedom, so its length must not count
            first = self.names.index(self.quaternion[0])
            radial = batch_last(embedded(self.mean, first), 1)
            error = error - radial * (radial * error).sum(0)
            variance = embedded(linalg.diagonal(covariance).movedim(0, -1), first).sum(-1)
            covariance = covariance + variance * linalg.outer(radial)
        return linalg.matvec(linalg.whiten(covariance).matrix, error).square().sum(0)

    def _covariance(self) -> torch.Tensor:
        if self.covariance is None:
            raise InputError('the covariances were not kept; filter with keep="all"')
        return self.covariance


@dataclass(frozen=True, kw_only=True)
class ModeEstimate(Estimate):
    """What the IMM smoother adds. The mode of a step governs the move into that step and its measurement.

    Attributes:
        pair_probabilities: ``(tracks, time - 1, modes, modes)``; ``[t, i, j]`` is for mode ``i`` at ``t``, then ``j``.
        modes: ``(tracks, time)``, the most likely sequence of modes.
    """

    pair_probabilities: Tensor
    modes: Tensor
