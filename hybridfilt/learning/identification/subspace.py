"""First guesses at a linear model, by predictor-based subspace identification (Chiuso 2007).

A long autoregression predicts each output from the rows before it. What those rows say about the next few outputs is
a matrix of low rank, whose leading directions are the states. With the states known, the model is a regression. Unlike
older subspace methods, this holds for unstable plants and for records made in closed loop.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import places
from hybridfilt.learning.identification.records import Records, interpolated
from hybridfilt.models.dynamics.state_space import StateSpace
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import LinearSensor, PositionSensor, Sensor

_ROWS_FOR_A_NUMBER = 3  # of a regression
_SIGNIFICANT = 30.0  # an F statistic
_UNIT_ROOT, _BLOCKS = 4.0, 30  # standard errors within which a slope may be 0


class Structure(NamedTuple):
    """What a `StateSpace` is, before it has any numbers."""

    outputs: Sequence[str]
    order: int
    feedthrough: bool
    integrated: Sequence[str] = ()


class Signals(NamedTuple):
    """The outputs and the controls of some records, standardised, with blanks and spikes interpolated."""

    outputs: Tensor  # (rows, m)
    inputs: Tensor  # (rows, k)
    place: Tensor  # (rows,): the number of each row in its run
    centre: Tensor  # (m + k,)
    deviation: Tensor  # (m + k,)

    @classmethod
    def of(cls, records: Records, differenced: Sequence[int] = ()) -> "Signals":
        """The outputs whose numbers are in ``differenced`` become their changes from the row before."""
        if records.measurements.isnan().all(0).any():
            raise InputError("A measured column is blank in all the rows that train; leave it out.")
        outputs, place = _without_spikes(interpolated(records.measurements)), places(records.lengths)
        if differenced:
            changes = (outputs - outputs.roll(1, 0)).masked_fill(place.unsqueeze(-1) == 0, torch.nan)
            outputs[:, differenced] = interpolated(changes)[:, differenced]
        both = outputs if records.control is None else torch.cat([outputs, records.control], -1)
        centre, deviation = both.mean(0), both.std(0)
        deviation = torch.where(deviation > 1e-12 * centre.abs(), deviation, 1.0)
        scaled, count = (both - centre) / deviation, outputs.shape[-1]
        return cls(scaled[:, :count], scaled[:, count:], place, centre, deviation)

    def past(self, length: int) -> tuple[Tensor, Tensor]:
        """The rows that have ``length`` before them, and those earlier rows ``(rows, length, m + k)``, latest first."""
        rows = (self.place >= length).nonzero()[:, 0]
        return rows, torch.cat([self.outputs, self.inputs], -1)[rows[:, None] - torch.arange(1, length + 1)]

    def allows(self, length: int) -> bool:
        return int((self.place > length).sum()) >= _ROWS_FOR_A_NUMBER * (length + 1) * len(self.centre)


def first_guesses(records: Records, structure: Structure) -> Iterator[Model]:
    """Models from several lengths of past. Their states have a mean of 0 and a variance of 1."""
    signals, order = Signals.of(records, [*map(structure.outputs.index, structure.integrated)]), structure.order
    shortest = math.ceil(order / len(structure.outputs))
    lengths = [length for length in (shortest, 2 * shortest + 2, 6 * shortest + 12) if signals.allows(length)]
    if not lengths:
        raise InputError(f"The records are too short for a state-space model of order {order}; lower physics.order.")
    count, levels = len(structure.outputs), Signals.of(records)
    mean = nn.functional.pad(levels.centre[:count], (0, order))
    variance = 4 * nn.functional.pad(levels.deviation[:count], (0, order), value=1.0).square()
    for length in lengths:
        rows, past = signals.past(length)
        for states in _states(signals, rows, past, order):
            physics = _regressed(signals, rows, states, structure)
            yield Model(physics, _sensor(structure.outputs, order, physics.noise.clone()[:count]), (mean, variance))


def _states(signals: Signals, rows: Tensor, past: Tensor, order: int) -> Iterator[Tensor]:
    """``(rows, order)``: first the directions that matter most to a free simulation, then to a one-step forecast."""
    (_, length, width), count = past.shape, signals.outputs.shape[-1]
    taps = _regress(signals.outputs[rows], past.flatten(1), signals.inputs[rows])[0]
    taps = taps[:, : length * width].view(count, length, width)
    # Output i of the future takes from the past through the taps beyond the i-th, and from the outputs between.
    direct = [nn.functional.pad(taps[:, ahead:], (0, 0, 0, ahead)).flatten(1) for ahead in range(length)]
    total: list[Tensor] = []
    for ahead, own in enumerate(direct):
        total.append(own + sum(taps[:, lag, :count] @ total[ahead - 1 - lag] for lag in range(ahead)))
    for effects in (total, direct) if length * count > order else (total,):
        future = past.flatten(1) @ torch.cat(effects).T
        yield torch.linalg.svd(future - future.mean(0), full_matrices=False).U[:, :order] * len(rows) ** 0.5


def _regressed(signals: Signals, rows: Tensor, states: Tensor, structure: Structure) -> StateSpace:
    count, order, goes_on = len(structure.outputs), states.shape[-1], (rows.diff() == 1).nonzero()[:, 0]
    targets = torch.cat([signals.outputs[rows[goes_on]], states[goes_on + 1]], -1)
    fitted, variances = _regress(targets, states[goes_on], signals.inputs[rows[goes_on]])
    size = nn.functional.pad(signals.deviation[:count], (0, order), value=1.0)
    centre = nn.functional.pad(signals.centre[:count], (0, order))
    fitted, variances = fitted * size.unsqueeze(-1), (variances + 1e-12) * size.square()
    from_state, from_input, offset = fitted[:, :order], fitted[:, order:-1], fitted[:, -1] + centre
    parts = {"offset": offset[count:], "output_offset": offset[:count]}
    parts |= {"matrix": from_state[count:], "output_matrix": from_state[:count]}
    if from_input.numel():
        from_input = from_input / signals.deviation[count:]
        parts |= {"control_matrix": from_input[count:], "direct_matrix": from_input[:count]}
    return StateSpace(
        **{name: nn.Parameter(value.contiguous().clone()) for name, value in parts.items()},
        noise=variances,
        control_mean=signals.centre[count:].clone() if from_input.numel() else None,
        outputs=list(structure.outputs),
        integrated=structure.integrated,
        feedthrough=structure.feedthrough,
    )


def _sensor(names: Sequence[str], order: int, noise: Tensor) -> Sensor:
    if len(names) <= 3:
        return PositionSensor(len(names), noise)
    return LinearSensor(torch.eye(len(names), len(names) + order, dtype=noise.dtype), noise, names=list(names))


def shows_feedthrough(records: Records) -> bool:
    """Whether a row's outputs depend on its own inputs, which are the control of ``records``.

    In closed loop they seem to, because the inputs answer the outputs. So the answer is no if earlier outputs help
    much to predict the inputs.
    """
    signals = Signals.of(records)
    length = next((length for length in (20, 8, 3) if signals.allows(length)), 0)
    if not length or records.control is None:
        return False
    (rows, past), count = signals.past(length), signals.outputs.shape[-1]
    outputs, inputs, earlier = signals.outputs[rows], signals.inputs[rows], past.flatten(1)
    feedback = _regress(inputs, earlier)[1] / _regress(inputs, past[..., count:].flatten(1))[1]
    gain = _regress(outputs, earlier)[1] / _regress(outputs, earlier, inputs)[1] - 1
    return bool((gain * len(rows) / inputs.shape[-1] > _SIGNIFICANT).any() and not (feedback < 0.8).any())


def may_integrate(records: Records, output: int) -> bool:
    """Whether the level of an output says nothing about its next change, given the rows before.

    This is the augmented Dickey-Fuller test with inputs. Its standard error comes from blocks of rows, because what a
    linear model misses, such as friction, is correlated in time.
    """
    changes, levels = Signals.of(records, [output]), Signals.of(records).outputs[:, output]
    length = next((length for length in (20, 8, 3) if changes.allows(length)), 0)
    if not length:
        return False
    rows, past = changes.past(length)
    known = torch.cat([past.flatten(1), changes.inputs[rows]], -1)
    both = torch.stack([changes.outputs[rows, output], levels[rows - 1]], -1)
    change, level = (both - nn.functional.pad(known, (0, 1), value=1.0) @ _regress(both, known)[0].T).T
    slope = change @ level / (level @ level)
    gradients = torch.stack([block.sum() for block in (level * (change - slope * level)).chunk(_BLOCKS)])
    return bool(slope.abs() < _UNIT_ROOT * gradients.norm() / (level @ level))


def _regress(targets: Tensor, *regressors: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients ``(targets, regressors + 1)``, the last for a constant, and the variances that remain."""
    design = torch.cat([*regressors, targets.new_ones(len(targets), 1)], -1)
    coefficients = torch.linalg.lstsq(design, targets, rcond=1e-11, driver="gelsd").solution
    return coefficients.T, (targets - design @ coefficients).square().mean(0)


def _without_spikes(outputs: Tensor) -> Tensor:
    """Replace each value that lies far from the median of the five around it."""
    padded = torch.cat([outputs[:1], outputs[:1], outputs, outputs[-1:], outputs[-1:]])
    away = (outputs - padded.unfold(0, 5, 1).median(-1).values).abs()
    usual = outputs.diff(dim=0).abs().kthvalue(max(1, int(0.8 * (len(outputs) - 1))), 0).values
    spikes = (away > 4 * usual) & (usual > 0)
    return interpolated(outputs.masked_fill(spikes, torch.nan))
