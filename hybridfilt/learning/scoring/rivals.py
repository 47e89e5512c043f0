"""Simple forecasts of measured positions. Each is tuned on a sample of leading rows for the least forecast error."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.layout import places
from hybridfilt.data.tracks import Tracks
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.learning.scoring.rows import by_rows
from hybridfilt.learning.scoring.targets import Targets
from hybridfilt.learning.tuning import first_positions
from hybridfilt.models.dynamics.physics import ConstantAcceleration
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor

_SETTLING_ROWS = 3
_PAST_STEPS = (1, 3, 10, 20, 40)
_PENALTIES = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)

# Takes series (count, time), their dt in typical steps, and each one's settings; gives position and derivatives.
Recursion = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class ForecastTask:
    """The ``tracks`` to forecast by their ``lead``, and the ``sample`` to tune on with its ``targets``."""

    tracks: Tracks
    lead: Tensor
    sample: Tracks
    targets: Targets

    @property
    def counted(self) -> Tensor:
        """The sample's rows and axes that count in tuning."""
        return self.targets.values.isfinite() & (places(self.sample.lengths) >= _SETTLING_ROWS).unsqueeze(-1)


def rival_forecasts(task: ForecastTask) -> dict[str, Tensor]:
    """Each ``(rows, dims)``."""
    alphas = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0)
    shares = (1.0, 0.1, 0.3, 0.6, 1.5)  # of Benedict and Bordner's β = α² / (2 - α)
    gains = [(alpha, share * alpha**2 / (2 - alpha)) for alpha, share in itertools.product(alphas[::-1], shares)]
    ratios = [(10**exponent,) for exponent in torch.arange(-10, 4.1, 0.7).tolist()[::-1]]
    return {
        "standing_still": _last_seen(task.tracks),
        "alpha_beta": _tuned(task, _alpha_beta, gains),
        "constant_acceleration": _tuned(task, _constant_acceleration, ratios),
        "ridge": _ridge(task),
    }


def _last_seen(tracks: Tracks) -> Tensor:
    """Each coordinate's last measured value. Before a track's first, that first one."""
    rows = torch.arange(len(tracks.time)).unsqueeze(-1)
    first = rows - places(tracks.lengths).unsqueeze(-1)
    seen = tracks.position.isfinite()
    before = torch.where(seen, rows, -1).cummax(0).values
    after = torch.where(seen, rows, len(rows) - 1).flip(0).cummin(0).values.flip(0)
    return tracks.position.gather(0, torch.where(before >= first, before, after)).nan_to_num(0.0)


def _tuned(task: ForecastTask, recursion: Recursion, candidates: list) -> Tensor:
    settings, step = torch.tensor(candidates, dtype=torch.float64), task.sample.typical_step
    forecasts = _extrapolated(task.sample, task.targets.lead, step, recursion, settings)
    errors = (forecasts - task.targets.values.unsqueeze(1)).masked_fill(~task.counted.unsqueeze(1), 0.0)
    best = errors.square().sum((0, 2)).nan_to_num(torch.inf).argmin(0, keepdim=True)
    return _extrapolated(task.tracks, task.lead, step, recursion, settings[best])[:, 0]


def _extrapolated(tracks: Tracks, lead: Tensor, step: float, recursion: Recursion, settings: Tensor) -> Tensor:
    """The forecasts ``(rows, candidates, dims)``. Each candidate on each axis of each track is one series."""

    def run(part: Tracks) -> dict[str, Tensor]:
        measurements, dt, _, _ = part.padded()
        (count, length, axes), origin = measurements.shape, first_positions(measurements).unsqueeze(1)
        shape = (count, len(settings), axes)
        series = (measurements - origin).mT.unsqueeze(1).expand(*shape, length).flatten(0, 2)
        steps = (dt / step)[:, None, None].expand(*shape, length).flatten(0, 2)
        states = recursion(series, steps, settings.unsqueeze(1).expand(*shape, -1).flatten(0, 2))
        return {"states": states.unflatten(0, shape).movedim(3, 1), "origin": origin.expand_as(measurements)}

    found, ahead = by_rows(tracks, run), (lead / step).unsqueeze(-1)
    powers = torch.cat([torch.ones_like(ahead), ahead, ahead**2 / 2], -1)[:, : found["states"].shape[-1]]
    return found["origin"].unsqueeze(1) + torch.einsum("rcap,rp->rca", found["states"], powers)


def _alpha_beta(series: Tensor, dt: Tensor, gains: Tensor) -> Tensor:
    inputs = (series.T, dt.T, gains.T.unsqueeze(1))
    _, states = native.scan("α-β filter", _alpha_beta_step, dt.new_zeros(2, len(dt)), inputs, dt.shape[1])
    return states.permute(2, 1, 0)


def _alpha_beta_step(state: Tensor, row: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    (position, velocity), (value, dt, (alpha, beta)) = state, row
    position = position + velocity * dt
    miss = (value - position).nan_to_num(0.0)
    state = torch.stack([position + alpha * miss, velocity + beta * miss / dt.clamp_min(1)])
    return state, state


def _constant_acceleration(series: Tensor, dt: Tensor, ratios: Tensor) -> Tensor:
    """A Kalman filter, whose means depend only on the ratio of its process noise to its sensor's."""
    noise = ratios.unsqueeze(-1)
    prior = ([0.0] * 3, (1 + noise) * torch.diag(dt.new_tensor([1e4, 1e4, 1.0])))
    model = Model(ConstantAcceleration(1, noise), PositionSensor(1, 1.0), prior)
    return KalmanFilter(model)(series.unsqueeze(-1), dt=dt, keep="mean").mean


def _ridge(task: ForecastTask) -> Tensor:
    """The displacement as a linear function of past velocities, with taps that all axes and tracks share.

    The number of taps and the penalty are those that best forecast the last third of the sample from the rest.
    """
    sample, targets, step = task.sample, task.targets, task.sample.typical_step
    past = _past_velocities(sample, step)
    features = torch.stack([past(age) for age in range(_PAST_STEPS[-1])], -1) * targets.lead[:, None, None]
    features, moves = features[task.counted], (targets.values - _last_seen(sample))[task.counted]
    cut = 2 * len(moves) // 3

    def taps(rows: slice, count: int, penalty: float) -> Tensor:
        own = features[rows, :count]
        ridge = (penalty * own[:, 0].square().sum()).clamp_min(torch.finfo(own.dtype).tiny)
        return torch.linalg.solve_ex(own.T @ own + ridge * torch.eye(count), own.T @ moves[rows]).result.nan_to_num(0.0)

    def error(setting: tuple[int, float]) -> float:
        return float((features[cut:, : setting[0]] @ taps(slice(cut), *setting) - moves[cut:]).square().sum())

    weights = taps(slice(None), *min(itertools.product(_PAST_STEPS, _PENALTIES), key=error))
    past, velocity = _past_velocities(task.tracks, step), torch.zeros_like(task.tracks.position)
    for age, weight in enumerate(weights):
        velocity += weight * past(age)
    return _last_seen(task.tracks) + velocity * task.lead.unsqueeze(-1)


def _past_velocities(tracks: Tracks, step: float) -> Callable[[int], Tensor]:
    """For an age in rows, the velocity that many rows before each row. A track's first stands for older ones."""
    positions, place, rows = _last_seen(tracks), places(tracks.lengths), torch.arange(len(tracks.time))
    moves = (positions - positions.roll(1, 0)) * (place > 0).unsqueeze(-1)
    velocities = moves / tracks.steps()[0].clamp_min(step / 2).unsqueeze(-1)
    return lambda age: velocities[rows - (place - 1).clamp(0, age)]
