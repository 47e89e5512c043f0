"""The interacting multiple model filter of Blom and Bar-Shalom (1988)."""

import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import batch_last, join, tree_map
from hybridfilt.core.overrides import is_users
from hybridfilt.core.settings import Values
from hybridfilt.filters.base import Filter, Score
from hybridfilt.filters.calls import Given
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Observation, Series, during
from hybridfilt.filters.gaussian.adaptation import Innovation
from hybridfilt.filters.gaussian.filter import GaussianFilter, StepModel
from hybridfilt.filters.gaussian.mappings import Mapping, stack_mappings
from hybridfilt.filters.imm.mixing import Union, merge
from hybridfilt.filters.imm.modes import BankBelief, BankOfModes, BankStepModel
from hybridfilt.filters.imm.smoother import smooth_bank
from hybridfilt.filters.results import ModeEstimate, State
from hybridfilt.models.steps import Steps
from hybridfilt.models.transitions import NestedTransitions, Transitions, as_transitions, switching


class IMM(BankOfModes):
    """The interacting multiple model filter: a bank of Gaussian filters, one for each mode, mixed at every step.

    With ``μᵢ`` the probability of mode ``i``, and ``πᵢⱼ`` that of switching from ``i`` to ``j``:

        mix       cⱼ = Σᵢ πᵢⱼ μᵢ; member j starts from the members' beliefs, merged with the weights πᵢⱼ μᵢ / cⱼ
        filter    member j takes one step, which gives the measurement's likelihood Lⱼ
        weigh     μⱼ ∝ cⱼ Lⱼ

    Members may be of any kind and state size; components are matched by name. Neighbours of the same kind run as one
    batch. The estimate covers all members' components, each averaged over the modes that have it.

    A member may be a bank itself. Its modes then become modes of this one, named ``outer_inner``.

    Args:
        members: the filters. They must take the same measurements.
        transitions: `Transitions`, a matrix ``(modes, modes)``, or the probability of staying in a mode for one step.
        modes: the modes' names; ``mode_0``, ``mode_1``, ... by default.

    Examples:
        >>> sensor, prior = hf.PositionSensor(1, 0.01), ([0.0, 0.0], 0.01)
        >>> members = [hf.KalmanFilter(hf.Model(hf.ConstantVelocity(1, q), sensor, prior)) for q in (1e-3, 10.0)]
        >>> bank = hf.IMM(members, modes=["calm", "agile"])
        >>> bank([[0.0], [0.0], [3.0]]).mode_probabilities.argmax(-1)
        tensor([0, 0, 1])
    """

    _is_gaussian = True

    def __init__(
        self,
        members: "Sequence[GaussianFilter | IMM]",
        transitions: Transitions | Values = 0.9,
        *,
        modes: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        members = list(members)
        if not members or not all(isinstance(member, (GaussianFilter, IMM)) for member in members):
            raise InputError("the members of an IMM are one or more Gaussian filters, such as KalmanFilter(model)")
        if len({member.measurement_size for member in members}) > 1:
            raise InputError("the members' sensors differ in size, but all must take the same measurements")
        modes = tuple(f"mode_{index}" for index in range(len(members))) if modes is None else tuple(modes)
        if not len(set(modes)) == len(modes) == len(members):
            raise InputError(f"modes must be {len(members)} different names, one for each member; got {modes}")
        _warn_of_unused_overrides(members)
        self._assemble(*_flattened(members, as_transitions(transitions, len(members)), modes))

    def _assemble(self, members: list[GaussianFilter], transitions: Transitions, modes: tuple[str, ...]) -> None:
        self.members, self.transitions, self.modes = nn.ModuleList(members), transitions, modes
        self.names = tuple(dict.fromkeys(name for member in members for name in member.names))
        self.angles = tuple(dict.fromkeys(name for member in members for name in member.angles))
        self.measurement_size = members[0].measurement_size
        self.why_inseparable = next(filter(None, (member.why_inseparable for member in members)), None)
        self.quaternion = next(filter(None, (member.quaternion for member in members)), ())
        if any(member.quaternion != self.quaternion for member in members):
            raise InputError("either all members of a bank or none have a quaternion, and then by the same names")
        _warn_of_disjoint_states(members, modes)
        self._arrange()

    def _sharing(self) -> tuple[list[list[int]], list[int], list[int]]:
        """The runs of members of one kind; and for each member, the first with its dynamics and with its sensor."""
        members = [self._member(index) for index in range(len(self.members))]
        kinds = [member._kind() for member in members]
        return (
            [list(run) for _, run in itertools.groupby(range(len(members)), kinds.__getitem__)],
            _first_equal([(member.model.dynamics, kind) for member, kind in zip(members, kinds, strict=True)]),
            _first_equal([(member.model.sensor, kind) for member, kind in zip(members, kinds, strict=True)]),
        )

    def _arrange(self) -> None:
        self._groups, self._same_dynamics, self._same_sensor = self._sharing()
        components = [leader._components() for leader in self._leaders()]
        angles: set[Hashable] = {
            label
            for group in components
            for label in group
            if (label if isinstance(label, str) else label[0]) in self.angles  # type: ignore[index]
        }
        self._union = Union(components, [len(group) for group in self._groups], self.names, angles)
        self._follow(self.members[0])

    def smooth(
        self,
        measurements: Values,
        *,
        dt: Values = 1.0,
        control: Values = None,
        state: State | None = None,
        lengths: Values = None,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
    ) -> ModeEstimate:
        """Estimate each step's state and mode from all measurements, and the most likely sequence of modes.

        Args:
            measurements: ``(tracks, time, m)`` or ``(time, m)``, in which NaN means missing; or `Tracks`.
            dt: the length of each step: a number, ``(time,)``, ``(tracks, 1)`` or ``(tracks, time)``.
            control: the input during each step: ``(inputs,)``, ``(time, inputs)`` or ``(tracks, time, inputs)``.
            state: where to go on from; by default the model's prior.
            lengths: ``(tracks,)``, how many rows of each track count.
            sensor_matrix: as for a call of the filter.
            sensor_noise: as for a call of the filter.

        Returns:
            A `ModeEstimate`.
        """
        given = Given(measurements, dt, control, state, lengths, sensor_matrix, sensor_noise)
        return ModeEstimate(**self._on_sequence(type(self).smooth_series, given, smoothing=True))

    def refresh_settings(self, track_steps: int) -> None:
        if self._sharing() != (self._groups, self._same_dynamics, self._same_sensor):  # a member has been changed
            with torch.inference_mode(False):
                self._arrange()
        for leader in self._leaders():
            leader.refresh_settings(track_steps)

    def check_rounding(self, belief: BankBelief, steps: Steps, smoothing: bool) -> None:
        for leader, group in zip(self._leaders(), belief.groups, strict=True):
            leader.check_rounding(tree_map(lambda leaf: leaf.select(-2, 0), group), steps, smoothing)

    def smooth_backward(self, last: BankBelief, filtered: BankBelief, series: Series) -> Record:
        return smooth_bank(self, last, filtered, series)

    def shift_belief(self, belief: BankBelief, shift: Tensor) -> BankBelief:
        groups = []
        for leader, group in zip(self._leaders(), belief.groups, strict=True):
            own = torch.stack([shift[self.names.index(name)] for name in leader.names])
            groups.append(leader.shift_belief(group, own.unsqueeze(-2)))
        return belief._replace(groups=tuple(groups))

    def time_as_batch(self, record: Any, times: slice) -> Any:
        return tree_map(lambda leaf: leaf[..., times, :].transpose(-2, -3).contiguous(), record)

    def initial_belief(self, tracks: int) -> BankBelief:
        def stacked(*leaves: Tensor) -> Tensor:
            return join([leaf.unsqueeze(-2) for leaf in leaves], -2)

        groups = tuple(
            tree_map(stacked, *(self._member(index).initial_belief(tracks) for index in group))
            for group in self._groups
        )
        return BankBelief(groups, safe_log(batch_last(self.transitions.initial, 1, 1)))

    def discretize(self, steps: Steps) -> BankStepModel:
        matrix = switching(self.transitions, steps)
        log_transitions = batch_last(safe_log(matrix), 2, steps.batch_rank).movedim((0, 1), (-3, -2))
        steps, step_models = steps.with_axis(), []
        for group in self._groups:
            dynamics = _stacked(group, self._same_dynamics, lambda index: self._member(index)._dynamics(steps))
            sensor = _stacked(group, self._same_sensor, lambda index: self._member(index)._sensor(steps))
            step_models.append(
                StepModel(dynamics, sensor, _stacked_adaptation([self._member(index) for index in group]), steps)
            )
        return BankStepModel(tuple(step_models), log_transitions)

    def predict_belief(self, belief: BankBelief, step_model: BankStepModel) -> BankBelief:
        return self._predict_members(self._mix(belief, step_model)[0], step_model)

    def _predict_members(self, mixed: BankBelief, step_model: BankStepModel) -> BankBelief:
        parts = zip(self._leaders(), mixed.groups, step_model.groups, strict=True)
        return mixed._replace(groups=tuple(leader._predict_if_moving(group, own) for leader, group, own in parts))

    def step_belief(
        self, belief: BankBelief, step_model: BankStepModel, observation: Observation
    ) -> tuple[BankBelief, Score]:
        mixed, observation = self._mix(belief, step_model)[0], observation.with_axis()
        parts = zip(self._leaders(), mixed.groups, step_model.groups, strict=True)
        groups, scores = zip(
            *(leader.step_belief(group, own, observation) for leader, group, own in parts), strict=True
        )
        joint = mixed.log_probabilities + self._union.embed([score.log_likelihood for score in scores], 0)
        log_likelihood = joint.logsumexp(-2)
        log_probabilities = joint - log_likelihood.unsqueeze(-2)
        probabilities, extras = log_probabilities.exp(), {}
        if any("noise_scale" in score.extras for score in scores):
            scales = self._union.embed(
                [score.extras.get("noise_scale", torch.ones_like(score.nis)) for score in scores], 0
            )
            extras["noise_scale"] = (probabilities * scales).sum(-2)
        if any("failed" in score.extras for score in scores):
            flags = [score.extras.get("failed", torch.zeros_like(score.nis, dtype=torch.bool)) for score in scores]
            extras["failed"] = self._union.embed(flags, 0).any(-2)
        if any("rejected" in score.extras for score in scores):
            none = torch.zeros_like(observation.values)
            votes = self._union.embed([score.extras.get("rejected", none).to(none.dtype) for score in scores], 0)
            extras["rejected"] = (probabilities * votes).sum(-2) > 0.5
        if step_model.groups[0].steps.details:
            extras |= self._details(mixed, step_model, scores)
        if observation.observed is not None:  # exactly 0 for a missing measurement, not rounding's remainder
            log_likelihood = log_likelihood * observation.observed.amax(0).squeeze(-2)
        nis = (probabilities * self._union.embed([score.nis for score in scores], 0)).sum(-2)
        return BankBelief(groups, log_probabilities), Score(log_likelihood, nis, extras)

    def _details(self, mixed: BankBelief, step_model: BankStepModel, scores: Sequence[Score]) -> Record:
        """The moments of the modes' predictions and innovations, weighed by the predicted probabilities."""
        before = self.summarize(self._predict_members(mixed, step_model))
        own = [Gaussian(score.extras["innovation"], score.extras["innovation_covariance"]) for score in scores]
        known = [Gaussian(mean.nan_to_num(0.0), covariance) for mean, covariance in own]
        innovation, covariance = self._merged(known, mixed.log_probabilities, step_model)
        return {
            "predicted_mean": before["mean"],
            "predicted_covariance": before["covariance"],
            "innovation": torch.where(own[0].mean.select(-2, 0).isnan(), torch.nan, innovation),
            "innovation_covariance": covariance,
        }

    def expected_measurement(self, belief: BankBelief, step_model: BankStepModel) -> Gaussian:
        parts = zip(self._leaders(), belief.groups, step_model.groups, strict=True)
        return self._merged(
            [leader.expected_measurement(group, own) for leader, group, own in parts],
            belief.log_probabilities,
            step_model,
        )

    def _merged(self, groups: Sequence[Gaussian], log_probabilities: Tensor, step_model: BankStepModel) -> Gaussian:
        """One Gaussian for the groups' Gaussians over the measurement."""
        means, covariances = (self._union.embed(field, 0) for field in zip(*groups, strict=True))
        angles = step_model.groups[0].sensor.angles
        shift, covariance = merge(log_probabilities.exp(), wrap(means - means[..., :1, :], angles), covariances, -2)
        return Gaussian(wrap(means[..., 0, :] + shift, angles), covariance)

    def summarize(self, belief: BankBelief) -> Record:
        return self._describe(self._gathered(belief.groups), belief.log_probabilities)


def _warn_of_unused_overrides(members: Sequence[Filter]) -> None:
    """A bank runs its members' hooks, and takes an inner bank apart."""
    for member in members:
        methods = (
            "forward",
            "step",
            *(("step_belief", "predict_belief", "_mix", "summarize") if isinstance(member, IMM) else ()),
        )
        if unused := [name for name in methods if is_users(member, name)]:
            warnings.warn(
                f"a bank does not call {type(member).__name__}'s own {' or '.join(unused)}; "
                "a member changes its steps by the hooks predict_belief, update_belief or step_belief",
                FilterWarning,
                stacklevel=3,
            )


def _warn_of_disjoint_states(members: Sequence[GaussianFilter], modes: Sequence[str]) -> None:
    for mode, member in zip(modes, members, strict=True):
        disjoint = [other for other in members if not set(other.names) & set(member.names)]
        if disjoint:
            warnings.warn(
                f"the mode {mode} has the components {', '.join(member.names)}, and another has "
                f"{', '.join(disjoint[0].names)}. Components are matched by name, so these modes never mix; "
                "give the dynamics names= that agree",
                FilterWarning,
                stacklevel=4,
            )
            return


def _flattened(
    members: Sequence[GaussianFilter | IMM], transitions: Transitions, modes: tuple[str, ...]
) -> tuple[list[GaussianFilter], Transitions, tuple[str, ...]]:
    """A bank of banks as one bank, with a mode for each pair of an outer and an inner mode."""
    filters: list[Any] = []
    names: list[str] = []
    for mode, member in zip(modes, members, strict=True):
        filters += member.members if isinstance(member, IMM) else [member]
        names += [f"{mode}_{inner}" for inner in member.modes] if isinstance(member, IMM) else [mode]
    if any(isinstance(member, IMM) for member in members):
        inner = [member.transitions if isinstance(member, IMM) else Transitions([[1.0]]) for member in members]
        shared = len({getattr(member, "modes", None) for member in members}) == 1
        transitions = NestedTransitions(transitions, inner, shared)
    return filters, transitions, tuple(names)


def safe_log(probabilities: Tensor) -> Tensor:
    """The logarithm, kept finite at 0 so that gradients are."""
    return probabilities.clamp_min(torch.finfo(probabilities.dtype).tiny).log()


def _first_equal(keys: list[Any]) -> list[int]:
    return [keys.index(key) for key in keys]


def _stacked(group: list[int], same: list[int], make: Callable[[int], Mapping]) -> Mapping:
    """Stack the group's mappings, making each distinct one once."""
    made = {index: make(index) for index in dict.fromkeys(same[index] for index in group)}
    return stack_mappings([made[same[index]] for index in group])


def _stacked_adaptation(members: Sequence[GaussianFilter]) -> Callable[[Innovation, Tensor], Tensor] | None:
    factors = [member.adaptation for member in members]
    if all(factor is factors[0] for factor in factors):
        return factors[0]

    def adapt(innovation: Innovation, distance: Tensor) -> Tensor:
        noises = []
        for mode, factor in enumerate(factors):
            own = tree_map(
                lambda leaf, mode=mode: leaf if leaf.shape[-2] == 1 else leaf.narrow(-2, mode, 1),
                (innovation, distance),
            )
            noises.append(own[0].noise if factor is None else factor(*own))
        return join(noises, -2)

    return adapt


def member_state(bank: IMM, state: State, index: int) -> State:
    """The part of a bank's ``state`` that belongs to its member number ``index``."""
    group, members = next(pair for pair in enumerate(bank._groups) if index in pair[1])
    return State(during(state.belief.groups[group], members.index(index)), state.tracks)
