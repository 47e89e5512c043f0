"""A caller's measurements, and the sensor matrix and noise that may come with each row."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybridfilt.core import linalg
from hybridfilt.core.conversion import is_column, labels_of
from hybridfilt.core.errors import InputError
from hybridfilt.core.inspection import can_inspect
from hybridfilt.core.settings import Values, as_tensor
from hybridfilt.filters.engine.series import sums_to_finite
from hybridfilt.models.model import Model, model_of
from hybridfilt.models.sensors.stations import FromStation
from hybridfilt.models.steps import Steps, arranged
from hybridfilt.models.traits import uses_matrices


def as_measurements(
    estimator: nn.Module, given: Values, size: int, rank: int, like: Tensor
) -> tuple[Tensor, int | None]:
    """The measurements with a track axis, and the number of tracks, or None if they came without one.

    ``rank`` is 2 for a sequence and 1 for a step.
    """
    if not isinstance(given, Tensor):
        given = _in_order(estimator, given, rank, like)
    values = as_tensor(given, "measurements", like)
    if values.ndim not in (rank, rank + 1) or values.shape[-1] != size or not values.numel():
        time, noun = "time, " if rank == 2 else "", "components" if size > 1 else "component"
        raise InputError(
            f"measurements must have shape ({time}{size}) or (tracks, {time}{size}), as the sensor has {size} "
            f"{noun}, and not be empty; got {tuple(values.shape)}"
        )
    return (values.unsqueeze(0), None) if values.ndim == rank else (values, len(values))


def _in_order(estimator: nn.Module, given: Values, rank: int, like: Tensor) -> Values:
    """Tables with their columns in the sensor's order. Anything else stays as it is."""
    if isinstance(given, (list, tuple)) and any(hasattr(item, "to_numpy") for item in given):
        return [_in_order(estimator, item, rank, like) for item in given]
    if rank == 2 and is_column(given):
        return as_tensor(given, "measurements", like).unsqueeze(-1)
    if (labels := labels_of(given)) is None:
        return given
    names = model_of(estimator).sensor.names
    if sorted(labels) == sorted(names):
        return as_tensor(given, "measurements", like)[..., [labels.index(name) for name in names]]
    if any(label in names and label != name for label, name in zip(labels, names, strict=False)):
        raise InputError(
            f"the table has the columns {', '.join(labels)}, but the sensor measures {', '.join(names)}; "
            "select one column for each, in that order"
        )
    return given


def with_sensor_rows(estimator: nn.Module, steps: Steps, values: Tensor, matrix: Values, noise: Values) -> Steps:
    """``steps`` with a caller's ``sensor_matrix`` and ``sensor_noise``, for ``values`` ``(tracks, [time,] m)``.

    Where a component is missing, what they hold for it is not read, and may be NaN.
    """
    if matrix is None and noise is None:
        return steps
    models = [part for part in estimator.modules() if isinstance(part, Model)]
    if matrix is not None:
        steps = steps._replace(sensor_matrix=_matrix_rows(models, as_tensor(matrix, "sensor_matrix", values), values))
    if noise is not None:
        steps = steps._replace(sensor_noise=_noise_rows(as_tensor(noise, "sensor_noise", values), values))
    return steps


def _matrix_rows(models: Sequence[Model], matrix: Tensor, values: Tensor) -> Tensor:
    for model in models:
        sensor, shape = model.sensor, (values.shape[-1], model.dynamics.size)
        if not uses_matrices(sensor) or any(isinstance(part, FromStation) for part in sensor.modules()):
            raise InputError(
                f"sensor_matrix replaces the matrix of a linear sensor; a {type(sensor).__name__} has none"
            )
        if matrix.shape[-2:] != shape or matrix.ndim < values.ndim:
            axes = f"time, {shape[0]}, {shape[1]}" if values.ndim == 3 else f"{shape[0]}, {shape[1]}"
            raise InputError(f"sensor_matrix must have shape ({axes}) or (tracks, {axes}); got {tuple(matrix.shape)}")
    rows = arranged(matrix, "sensor_matrix", ("m", "n"), tuple(values.shape[:-1]))
    if not can_inspect(rows) or sums_to_finite(rows):
        return rows
    return _without_gaps(rows, _observed(values).unsqueeze(1), "sensor_matrix")


def _noise_rows(noise: Tensor, values: Tensor) -> Tensor:
    """The number of axes alone says what the noise is. A shape that could be meant in another way is refused."""
    size, timed = values.shape[-1], values.ndim - 2
    own = max(0, min(noise.ndim - timed, 2))  # 0 axes for one variance, 1 for variances, 2 for a matrix
    other_meaning = (size, size) if own == 1 else tuple(values.shape)
    if timed and own and size > 1 and noise.shape == other_meaning:
        raise InputError(
            f"a sensor_noise of shape {other_meaning} could be variances or matrices here; "
            f"give matrices with all their axes, as (tracks or 1, time, {size}, {size})"
        )
    if noise.shape[noise.ndim - own :] not in ((size,) * own, (1,) * own):
        forms = f"(time,), (time, {size}), (time, {size}, {size})" if timed else f"(), ({size},), ({size}, {size})"
        by_track = f"(tracks, time, {size}, {size})" if timed else f"(tracks, {size}, {size})"
        raise InputError(f"sensor_noise must have shape {forms} or {by_track}; got {tuple(noise.shape)}")
    is_diagonal = own < 2 or noise.shape[-1] == 1
    rows = arranged(noise[(..., *[None] * (2 - own))], "sensor_noise", ("m", "m"), tuple(values.shape[:-1]))
    if is_diagonal:
        rows = torch.where(linalg.identity(size, rows, rows.ndim - 2) > 0, rows, 0.0)
    if can_inspect(rows):
        if not sums_to_finite(rows):
            rows = _without_gaps(rows, linalg.outer(_observed(values)), "sensor_noise")
        _check_covariances(rows.detach(), is_diagonal)
    return rows


def _observed(values: Tensor) -> Tensor:
    return values.isfinite().permute(*reversed(range(values.ndim)))


def _without_gaps(rows: Tensor, needed: Tensor, name: str) -> Tensor:
    gaps = ~rows.isfinite()
    _refuse((gaps & needed).flatten(0, 1).any(0), f"{name} is not finite for a component that is measured")
    return rows.masked_fill(gaps, 0.0)


def _check_covariances(rows: Tensor, is_diagonal: bool) -> None:
    variances = linalg.diagonal(rows)
    _refuse((variances < 0).any(0), "sensor_noise has a negative variance")
    if not is_diagonal:
        misfit = (linalg.gram(linalg.cholesky(rows)) - rows).square() > 1e-8 * linalg.outer(variances)
        _refuse(misfit.flatten(0, 1).any(0), "sensor_noise is not a symmetric, positive semidefinite matrix")


def _refuse(where: Tensor, fault: str) -> None:
    """``where`` is ``([time,] tracks)``."""
    if where.any():
        *time, track = where.nonzero()[0].tolist()
        raise InputError(f"{fault}, {f'at step {time[0]} of' if time else 'in'} track {track}")
