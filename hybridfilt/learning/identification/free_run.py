"""The free simulation of a test record, by which identified models are judged."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.layout import places
from hybridfilt.core.part import reference_tensor
from hybridfilt.core.settings import check_count
from hybridfilt.data.tracks import Batch, Tracks
from hybridfilt.filters.gaussian.sigma import CubatureFilter
from hybridfilt.learning.identification.records import filled, steps_spanned
from hybridfilt.learning.identification.rollout import roll_out
from hybridfilt.models.dynamics.state_space import state_space_in
from hybridfilt.models.model import Model, model_of
from hybridfilt.models.traits import angle_mask_of


@dataclass(frozen=True, repr=False)
class FreeSimulation:
    """The result of `simulate`. Its rows are those of the tracks.

    Attributes:
        outputs: ``(rows, m)``, what the sensor would read. Within the warm-up, that is of the filtered state.
        states: ``(rows, n)``.
        errors: ``(rows, m)``, simulated minus measured. They are NaN in the warm-up and where nothing was measured,
            and infinite where the simulation has diverged.
    """

    outputs: Tensor
    states: Tensor
    errors: Tensor

    @property
    def rmse_by_output(self) -> Tensor:
        """``(m,)``, the RMS error of each output; NaN for one that was not measured after the warm-up."""
        return self.errors.square().nanmean(0).sqrt()

    @property
    def rmse(self) -> float:
        """The RMS distance from the simulated outputs to the measured ones; NaN if none was measured."""
        each = self.rmse_by_output.detach()
        return float("nan") if each.isnan().all() else float(each.square().nansum().sqrt())


def simulate(model: nn.Module, tracks: Tracks, *, warm_up: int = 50) -> FreeSimulation:
    """Run a model on the inputs of ``tracks``, with no correction from their measurements but at the start.

    Args:
        model: a `Model`, or a filter that holds one.
        tracks: one record or several. Their measurements after the warm-up are only scored, and may be blank.
        warm_up: the rows of each track from which a cubature filter finds the state. With 0, it is the prior's mean.

    Returns:
        The outputs, the states and the errors, with a row for each row of the tracks.

    Examples:
        >>> halving = hf.Model(hf.LinearDynamics([[0.5]], 0.0), hf.PositionSensor(1, 1e-9), ([0.0], 100.0))
        >>> record = hf.Tracks.from_padded(torch.tensor([[[8.0], [5.0], [1.0]]]))
        >>> result = hf.simulate(halving, record, warm_up=1)  # the outputs are 8, 4 and 2
        >>> round(result.rmse, 6)
        1.0
    """
    if not isinstance(model, nn.Module) or not isinstance(tracks, Tracks):
        raise InputError("simulate takes a Model, such as load returns, and Tracks, such as read_tracks returns")
    model, warming = model_of(model), places(tracks.lengths) < check_count(warm_up, "warm_up", 0)
    if len(tracks.axes) != model.sensor.size:
        raise InputError(f"the model has {model.sensor.size} outputs, but the tracks measure {len(tracks.axes)}")
    check_record(tracks, warm_up)
    given = replace(tracks, position=tracks.position.masked_fill(~warming[:, None], torch.nan))
    present = torch.arange(len(tracks.time))
    if state_space_in(model) is not None:
        given, present = filled(given.timed_for(model), model.dynamics.recorded_dt or tracks.typical_step)
        if absent := len(given.time) - len(tracks.time):
            message = f"{absent} rows are absent from the simulated record; their inputs were interpolated"
            warnings.warn(message, FilterWarning, stacklevel=2)
    order, found = [], []
    for bucket in given.buckets():
        order.append(given.rows(bucket))
        found.append(_simulated(model, given.select(bucket).padded()))
    states, outputs = (torch.cat(parts)[torch.cat(order).argsort()][present] for parts in zip(*found, strict=True))
    measured = tracks.position.to(outputs)
    errors = wrap((outputs - measured.nan_to_num(0.0)).T, angle_mask_of(model.sensor)).T
    errors = errors.masked_fill(~errors.isfinite(), torch.inf)
    unscored = measured.isnan() | warming.to(measured.device)[:, None]
    return FreeSimulation(outputs, states, errors.masked_fill(unscored, torch.nan))


def check_record(tracks: Tracks, warm_up: int, step: float | None = None) -> None:
    """Raise an error unless ``tracks`` can be simulated, by a model that takes steps of ``step`` alone if given."""
    if (longest := int(tracks.lengths.max())) <= warm_up:
        raise InputError(f"warm_up={warm_up} leaves no row to simulate; the longest track has {longest}")
    if step is not None:
        steps_spanned(tracks, even=True, step=step)


def _simulated(model: Model, batch: Batch) -> tuple[Tensor, Tensor]:
    """The states and the outputs of the rows. Each track is filtered up to its last measurement, and then runs free."""
    like, size = reference_tensor(model), model.dynamics.size
    dt, control = batch.dt.to(like), None if batch.control is None else batch.control.to(like)
    time = torch.arange(dt.shape[1], device=like.device)
    last = (batch.measurements.isfinite().any(-1).to(like.device) * time).amax(1)
    early, estimator = slice(int(last.max()) + 1), CubatureFilter(model)
    known = {"dt": dt[:, early], "control": None if control is None else control[:, early]}
    result = estimator(batch.measurements[:, early], **known, lengths=last + 1)
    inputs = (dt * (time > last[:, None])).T[None], None if control is None else control.permute(2, 1, 0)
    states = roll_out(model, result.state.belief.mean.expand(-1, len(last)), inputs)[0][:size].permute(2, 1, 0)
    filtered = nn.functional.pad(result.mean, (0, 0, 0, len(time) - early.stop))
    states = torch.where((time <= last[:, None]).unsqueeze(-1), filtered, states)
    return batch.flatten(states), batch.flatten(model.sensor(states, control))
