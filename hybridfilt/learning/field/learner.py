"""The stages from tracks to a field."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import tree_map
from hybridfilt.core.settings import Values, check_count
from hybridfilt.learning.field import likelihood
from hybridfilt.learning.field.attraction import attraction_of
from hybridfilt.learning.field.bias import unbiased_transitions
from hybridfilt.learning.field.effects import share_of_time
from hybridfilt.learning.field.expectation import Statistics, expect, seeded_sampler
from hybridfilt.learning.field.grid import default_grid, own_grid
from hybridfilt.learning.field.likelihood import Progress, silently
from hybridfilt.learning.field.maximization import maximize
from hybridfilt.learning.field.modes import first_levels, given_levels, mode_levels, mode_names
from hybridfilt.learning.field.motions import Units, own_motions
from hybridfilt.learning.field.parameters import Parameters, Structure, alone, smoothed_rows
from hybridfilt.learning.field.results import FieldFit
from hybridfilt.learning.field.smoothness import Smoothness, log_evidence
from hybridfilt.learning.field.survey import Survey, seed_from
from hybridfilt.learning.field.uncertainty import standard_errors
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.field import SplineField, basis_at
from hybridfilt.models.transitions import as_transitions

_PIECE = (40, 150)  # moves, for learning: those of the median run, within this range. Each cut loses a velocity
_WINDOW, _OVERLAP = 150, 25  # moves, for the last smoothing
_EM_MOVES = {1: 50_000, 2: 50_000, 3: 15_000}  # by dimensions: EM only finds a start, for which these are enough
_CELL_STAY = 0.8  # the probability of staying in a mode that EM starts from
_SETTLED = 1e-3  # the gain of log-likelihood per move at which EM hands over


class Iterate(NamedTuple):
    """Where EM stands, with a group for each of its starts. ``history`` is the log-likelihood per move before each
    iteration so far, ``(iterations, groups)``."""

    parameters: Parameters
    penalty: Tensor
    history: Tensor

    @property
    def settled(self) -> bool:
        return len(self.history) > 5 and bool(self.history.cummax(0).values[-3:].diff(dim=0).max() < _SETTLED)


class Processes(NamedTuple):
    """This process's ``rank`` among ``size`` that share out the tracks, and the sum of a tensor over them."""

    rank: int = 0
    size: int = 1
    total: Callable[[Tensor], Tensor] = alone


class _Found(NamedTuple):
    """The final parameters, as one group, and what the likelihood adds to them."""

    parameters: Parameters
    covariance: Tensor
    transitions: Tensor
    transitions_std: Tensor
    responding_std: float
    held_out_gain: float
    history: Tensor

    @classmethod
    def unrefined(cls, parameters: Parameters) -> "_Found":
        unknown, transitions = torch.nan * parameters.coefficients[0], parameters.transitions[0]
        covariance = unknown.outer(unknown)
        return cls(parameters, covariance, transitions, torch.nan * transitions, math.nan, math.nan, unknown[:0])


class FieldLearner:
    """The stages of `fit_field`, which has the arguments' meanings and defaults. `learner_for` fills those in.

    Attributes:
        start: The first iterate.
    """

    def __init__(
        self,
        tracks: Any,
        *,
        dt: Values,
        modes: Sequence[str],
        damping: Values,
        noise: Values,
        sensor_noise: Values,
        transitions: Values,
        resolution: int | None,
        samples: int,
        generator: torch.Generator | None,
        device: torch.device | str,
        motions: Sequence[Dynamics | None] | None,
        splines: SplineField | None,
        processes: Processes | None = None,
    ) -> None:
        self._names, self._samples = mode_names(modes), check_count(samples, "samples", 0)
        self._processes, self._device, count = processes or Processes(), torch.device(device), len(modes)
        survey = self._survey = Survey(tracks, dt)
        self._seed, length, frame, pools = seed_from(generator), survey.length, survey.frame, survey.pools
        own, units = own_motions(motions, count, len(survey.axes)), Units(survey.corner, length, frame)
        has_own = [motion is not None for motion in own]
        self._given = {
            "damping": mode_levels(damping, "damping", has_own),
            "noise": mode_levels(noise, "noise", has_own),
            "sensor_noise": given_levels(sensor_noise, "sensor_noise", ()),
        }
        self._units = {"damping": 1 / frame, "noise": length**2 / frame**3, "sensor_noise": length**2}
        if (self._given["damping"] * frame > 1 + 1e-9).any():
            raise InputError(f"damping can be at most {1 / frame:g}, which forgets the velocity within one frame")
        scaled = {name: value / self._units[name] for name, value in self._given.items()}
        for name in ("damping", "noise"):  # an own motion reads neither, so they are held at any value
            scaled[name] = scaled[name].masked_fill(torch.tensor(has_own), 1.0)
        levels, ranges = first_levels(survey, modes, max(pools) + 1, scaled)
        if all(has_own):  # the starts differ only in the noise
            levels = {name: value[:1] for name, value in levels.items()}
        field = (
            default_grid(survey, resolution) if splines is None else units.ours(own_grid(splines, survey, resolution))
        )
        self._structure = Structure(
            field.to(self._device),
            tuple(kind == "responsive" for kind in modes),
            pools,
            self._placed(ranges),
            frozenset(() if transitions is None else ["transitions"]),
            {mode: motion.to(self._device) for mode, motion in enumerate(own) if motion is not None},
            units,
            self._processes.total,
        )
        first_stay = 1 / count if all(has_own) else _CELL_STAY  # of the caller's own modes nothing is assumed
        chain = as_transitions(first_stay if transitions is None else transitions, count)
        if not isinstance(chain.matrix, Tensor) or chain.matrix.ndim != 2:
            raise InputError(f"transitions must be one ({count}, {count}) matrix, or the probability of staying")
        starts, shared = len(levels["noise"]), (field.coefficients.flatten(), chain.matrix, chain.initial)
        parameters = Parameters(*(torch.stack([value.detach()] * starts) for value in shared), **levels)
        self._smoothness = Smoothness(field.grid, self._device) if splines is None else None
        penalty = (0 * shared[0]).diag() if self._smoothness is None else self._smoothness.mild()
        self.start = self._placed(Iterate(parameters, penalty.repeat(starts, 1, 1), survey.steps.new_zeros(0, starts)))
        pieces = survey.timeline.cut(int(survey.timeline.run_moves().median().clamp(*_PIECE)))[0]
        pieces = pieces.select(pieces.lengths > 1)
        pieces = pieces._replace(track=pieces.track.unique(return_inverse=True)[1], number=torch.arange(len(pieces.dt)))
        sample = pieces.thinned(pieces.moves(1), _EM_MOVES[len(pools)])
        self._sample_moves = int(sample.moves(1))
        self._pieces, self._sample = (
            self._placed(each.select(self._mine(each.track, each.lengths)))
            for each in (pieces, sample.repeated(starts))
        )

    def _placed(self, tree: Any) -> Any:
        return tree_map(lambda leaf: leaf.to(self._device), tree)

    def _mine(self, track: Tensor, lengths: Tensor) -> Tensor:
        """Which pieces are this process's: whole tracks, with an equal share of the rows."""
        before = (lengths.cumsum(0) - lengths)[torch.searchsorted(track, track)]
        return before * self._processes.size // lengths.sum() == self._processes.rank

    def _per_move(self, log_likelihood: Tensor, moves: int) -> Tensor:
        """In the caller's units."""
        return log_likelihood / moves - len(self._survey.axes) * math.log(self._survey.length)

    @torch.no_grad()
    def iterate(self, state: Iterate) -> Iterate:
        """One iteration of EM."""
        starts = state.history.shape[1]
        sampler = seeded_sampler([self._seed] * starts, self._samples) if self._samples else None
        statistics = expect(self._structure, state.parameters, self._sample, sampler)
        penalty = self._next_penalty(state.parameters, statistics, state.penalty)
        history = torch.cat([state.history, self._per_move(statistics.log_likelihood, self._sample_moves)[None]])
        return Iterate(maximize(self._structure, state.parameters, statistics, penalty), penalty, history)

    @torch.no_grad()
    def finish(self, state: Iterate, progress: Progress = silently, refine: bool = True) -> FieldFit:
        """Refine the best start by likelihood, find its standard errors, look for a source, and smooth every track."""
        structure, survey = self._structure, self._survey
        best = self._best_start(state)
        start = state.parameters.select(best)
        found = self._refined(start, state.penalty[best], progress) if refine else _Found.unrefined(start)
        table = self._smoothed(found.parameters)
        mean, std, probabilities = self._rows(table)
        own, found = tree_map(lambda leaf: leaf[0].cpu(), found.parameters), tree_map(Tensor.cpu, found)
        field, covariance = self._field(own.coefficients, found.covariance)
        responding = table[survey.timeline.slots, -len(self._names) :] @ table.new_tensor(structure.responsive)
        attraction = attraction_of(survey, self._seed)
        levels = {}
        for name, given in self._given.items():
            value = getattr(own, name) * self._units[name]
            if name != "damping":
                value, given = value[..., list(structure.pools)], given.unsqueeze(-1)
            levels[name] = torch.where(given.isnan(), value, given)
        for name in ("damping", "noise"):
            levels[name][list(structure.motions)] = torch.nan
        return FieldFit(
            field=field,
            covariance=covariance,
            p_value=attraction.p_value,
            held_out_gain=found.held_out_gain,
            axes=survey.axes,
            modes=self._names,
            transitions=found.transitions,
            transitions_std=found.transitions_std,
            frame=survey.frame,
            mean=mean,
            std=std,
            mode_probabilities=probabilities,
            visited=survey.corner + survey.length * survey.visited,
            em_history=state.history[:, best[0]].cpu(),
            refinement_history=self._per_move(found.history, len(survey.steps)),
            attraction=attraction,
            responding=share_of_time(responding, survey.timeline.track, found.responding_std),
            **levels,
        )

    def _best_start(self, state: Iterate) -> Tensor:
        """Its group, ``(1,)``."""
        statistics = expect(self._structure, state.parameters, self._sample)
        evidence = statistics.log_likelihood
        if self._smoothness is not None:
            evidence = log_evidence(state.parameters.coefficients, statistics, state.penalty)
        return evidence.nan_to_num(-math.inf).argmax()[None]

    def _next_penalty(self, parameters: Parameters, statistics: Statistics, penalty: Tensor) -> Tensor:
        if self._smoothness is None:
            return penalty
        return self._smoothness.choose(parameters.coefficients, statistics, penalty)

    def _refined(self, start: Parameters, penalty: Tensor, progress: Progress) -> _Found:
        structure, pieces = self._structure, self._pieces
        statistics = expect(structure, start, pieces)
        penalty = self._next_penalty(start, statistics, penalty)[0]
        tolerance, steps = max(0.02, 1e-5 * len(self._survey.steps)), progress(range(60), "refinement")
        found = likelihood.refine(structure, start, pieces, penalty, statistics.information, steps, tolerance)
        if not found.converged:
            warnings.warn("the likelihood was still rising when its refinement stopped", stacklevel=5)
        parameters, information = found.parameters, expect(structure, found.parameters, pieces).information
        errors = standard_errors(structure, parameters, pieces, penalty, information)
        return _Found(
            parameters,
            errors.covariance[0],
            *unbiased_transitions(structure, parameters, pieces, errors, self._seed),
            float(errors.responding_std),
            likelihood.held_out_gain(structure, parameters, pieces, penalty, information, progress),
            found.history[:, 0],
        )

    def _field(self, coefficients: Tensor, covariance: Tensor) -> tuple[SplineField, Tensor]:
        """In the caller's units, with a potential of mean 0 over the visited points if its level is free."""
        survey, grid, weights = self._survey, self._structure.field, torch.zeros_like(coefficients)
        for points in survey.visited.split(20_000):
            basis = basis_at(grid, points.T.to(self._device))
            weights.index_add_(0, basis.indices.flatten().cpu(), basis.values.flatten().cpu())
        centring, units = torch.eye(len(weights), dtype=weights.dtype), self._structure.units
        if grid.outside == "flat":
            centring -= weights / weights.sum()
        field = units.theirs(self._structure.field_of(centring @ coefficients))
        return field, units.potential**2 * centring @ covariance @ centring.T

    def _smoothed(self, parameters: Parameters) -> Tensor:
        """A row for each slot of the timeline: the smoothed means, standard deviations and mode probabilities."""
        survey, size = self._survey, len(self._survey.axes)
        windows, slots, kept = survey.timeline.cut(_WINDOW, _OVERLAP)
        mine = self._mine(windows.track, windows.lengths)
        windows, slots, kept = self._placed((windows.select(mine), slots[mine], kept[mine]))
        table = parameters.initial.new_zeros(len(survey.timeline.dt), 4 * size + len(self._names))
        for chosen, estimate in smoothed_rows(self._structure, parameters, windows):
            assert estimate.mode_probabilities is not None
            values = torch.cat([estimate.mean, estimate.std, estimate.mode_probabilities], -1)
            own = kept[chosen, : values.shape[1]]
            table[slots[chosen, : values.shape[1]][own]] = values[own]
        return self._processes.total(table).cpu()

    def _rows(self, table: Tensor) -> tuple[Tensor, ...]:
        """The three parts of that ``table``, in the caller's units and layout."""
        survey, size = self._survey, len(self._survey.axes)
        table = table[survey.row_slots]
        table[survey.row_slots < 0] = torch.nan
        table[:, : 4 * size] *= table.new_tensor([1, 1 / survey.frame] * 2).repeat_interleave(size) * survey.length
        table[:, :size] += survey.corner
        if survey.filled is not None:
            padded = table.new_full((*survey.filled.shape, table.shape[1]), torch.nan)
            table = padded.masked_scatter_(survey.filled.unsqueeze(-1), table)
        return table.split([2 * size, 2 * size, len(self._names)], -1)
