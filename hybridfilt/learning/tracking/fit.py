"""The main job: from tracks to a tracker, with settings that come from their leading part alone."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from hybridfilt import native
from hybridfilt.core.constraints import freeze
from hybridfilt.core.errors import FilterWarning, InputError, suggestion, unknown
from hybridfilt.core.overrides import holds_user_code
from hybridfilt.core.part import control_width, own_copy
from hybridfilt.core.settings import check_choice, check_count, check_number
from hybridfilt.data.tracks import Tracks
from hybridfilt.filters.base import Filter
from hybridfilt.learning import parts
from hybridfilt.learning.scoring.rows import leading_rows, sample_of
from hybridfilt.learning.tracking import online, pooling
from hybridfilt.learning.tracking.backtest import run_backtest
from hybridfilt.learning.tracking.banks import BANKS, BankInputs
from hybridfilt.learning.tracking.forecasts import SETTLING_ROWS, Forecasts
from hybridfilt.learning.tracking.physics import Leading, is_default, tuned_physics
from hybridfilt.learning.tracking.screens import Gate
from hybridfilt.learning.tracking.spread import Spread
from hybridfilt.learning.tracking.starts import start_for
from hybridfilt.learning.tracking.tracker import Tracker, main_model, rows_within
from hybridfilt.learning.tuning import root_mean_square
from hybridfilt.models.dynamics.base import Adjusted, Dynamics
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.model import Model, model_of

_SAMPLE_ROWS, _TRIAL_ROWS = 12_000, 2_000  # more leading rows than these add time, and hardly any accuracy
_LAGGING_RATIO = 1.5  # physics lags behind the motion if its error one row ahead is this many times the least
_RATIO_TO_SWITCH = 0.9  # other physics replaces the baseline if its error is below this share of the baseline's
_TIE_SHARE = 0.1  # learners tie with the best one if they lose at most this share of its gain over the physics
_APBM_FORMS = {"ap_apbm": ("approximate", 40), "ag_apbm": ("augmented", 5), "apbm": ("approximate", 1)}  # history, lags
METHODS = (*_APBM_FORMS, "physics", *BANKS)


@dataclass
class Fitting(native.Unread):
    """What `fit` found on the way.

    Attributes:
        method: the method that runs, or ``"saved"`` for a saved filter that runs as it is.
        baseline: the tuned physics alone. With a saved model it is tuned constant velocity, if that fits the sensor.
        trials: each setting of the online learner, its error over the physics' on leading rows, and whether it won.
    """

    method: str
    baseline: Tracker
    notes: list[str] = field(default_factory=list)
    trials: list[tuple[online.Setting, float, bool]] = field(default_factory=list)


@torch.no_grad()
def fit(
    tracks: Tracks,
    *,
    physics: Any = None,
    sensor: Any = None,
    network: Any = None,
    method: str | None = None,
    horizon: int | None = None,
    fit_fraction: float = 0.5,
    lead: float | None = None,
    filter: Any = None,
    model: nn.Module | None = None,
    prior: Any = None,
    screen_outliers: bool = True,
    seed: int = 0,
    **options: Any,
) -> Tracker:
    """Fit a `Tracker` to the leading ``fit_fraction`` of each track. What you pass in is copied, and stays as it is.

    It tunes the physics, chooses an outlier screen, builds the ``method``'s filter on them, and calibrates the spread
    of its forecasts. The APBM methods also learn corrections to the forecast.

    >>> time = torch.arange(60.0) / 10
    >>> tracks = hf.Tracks.from_padded(time.sin().view(1, 60, 1), dt=0.1)
    >>> tracker = hf.fit(tracks, method="physics", horizon=2)
    >>> result = tracker(tracks, horizon=2)
    >>> tracker.names, result.mean.shape, result.forecast_std.shape
    (('x', 'vx'), torch.Size([1, 60, 2]), torch.Size([1, 60, 1]))

    Args:
        tracks: from `read_tracks` or `Tracks.from_padded`, with ``m`` measured components.
        physics: a `Dynamics`, or ``"constant_velocity"`` (the default), ``"constant_acceleration"``, ``"damped"`` or
            ``"coordinated_turn"``. Its noise levels and its ``nn.Parameter`` values are tuned.
        sensor: a `Sensor`, or ``"position"`` (the default: the state's first components), ``"range"`` or
            ``"range_bearing"``. It is tuned likewise, and takes the tracks' stations and accuracy.
        network: for the APBM methods, a module or a function of ``inputs`` and ``outputs`` that makes one.
        method: ``"ap_apbm"`` (the default), ``"ag_apbm"``, ``"apbm"``, ``"physics"``, ``"imm"``, ``"mafimme"``,
            ``"noise_bank"`` or ``"particle"``.
        horizon: the rows ahead that forecasts are fitted for; 5 by default.
        fit_fraction: the leading share of each track's rows that all settings come from.
        lead: in place of ``horizon``, a fixed time ahead, in the tracks' unit.
        filter: for the physics: a name such as ``"extended"``, a class, or a function from a `Model` to a filter.
        model: a saved model, filter or tracker to start from, in place of ``physics``, ``sensor`` and ``network``.
            A saved filter runs as it is unless a ``method`` is named, and a saved tracker keeps its own horizon.
        prior: ``(mean, covariance)`` at a track's first row. By default a track starts from its first measurements.
        screen_outliers: whether to set aside rows that lie far off the track.
        seed: of the network's first weights, and of the particles.
        options: the method's own: ``lags``, ``hidden``, ``pull`` and ``history`` for the APBM methods; ``stay`` for
            the methods with modes; ``scales`` for ``"noise_bank"``; ``uncertainty`` for ``"mafimme"``;
            ``particles`` for ``"particle"``.

    Returns:
        A frozen `Tracker` on the CPU, in float64. Its ``fitting.baseline`` is a tracker of the tuned physics alone.

    Raises:
        InputError: if arguments conflict, or the method has no use for an option.
    """
    if not isinstance(tracks, Tracks):
        raise InputError(f"fit takes Tracks, from read_tracks or Tracks.from_padded; got a {type(tracks).__name__}")
    if method is not None and method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    if horizon is not None and lead is not None:
        raise InputError("lead takes the place of horizon; give only one of them")
    parts.check_saved(model)
    parts.check_prior(prior)
    if prior is not None and any(half is None for half in prior):
        raise InputError("give the prior a mean and a covariance, or leave it out to start from the first measurements")
    if model is not None and not (physics is None and sensor is None and network is None and prior is None):
        raise InputError("model brings its own physics, sensor, network and prior; leave those out")
    method = method or ("saved" if isinstance(model, Filter) else "ap_apbm")
    if method == "saved":
        _check_unchanged(model, filter, screen_outliers)
    _check_options(method, options | ({} if network is None else {"network": network}))
    tracks = tracks.timed_for(model) if isinstance(model, nn.Module) else tracks
    sample = sample_of(tracks, leading_rows(tracks, fit_fraction), _SAMPLE_ROWS)
    horizon = check_count(5 if horizon is None else horizon, "horizon")
    leading = Leading(sample, horizon if lead is None else rows_within(lead, Leading(sample, 1).step))
    make_filter, generator = parts.filter_maker(filter), torch.Generator().manual_seed(check_count(seed, "seed", 0))

    with native.own_ledger(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)  # for the first weights of torch's own layers
        saved = None if model is None else _checked_copy(model, tracks)
        if saved is None:
            baseline = physical = tuned_physics(leading, physics, sensor, prior, make_filter, screen_outliers)
            if method in _APBM_FORMS and is_default(physics, sensor, tracks):
                physical = _physics_to_correct(baseline, leading, prior, make_filter, screen_outliers)
        else:
            baseline, physical = _from_saved(saved, leading, method, make_filter, screen_outliers)
        fitting = Fitting(method, _calibrated(freeze(baseline), None, leading))
        if method in _APBM_FORMS:
            own = None if saved is None else main_model(saved)
            hybrid = own if own is not None and isinstance(own.dynamics, HybridDynamics) else None
            tracker = _learning_online(freeze(physical), hybrid, leading, fitting, network, generator, **options)
        elif method in BANKS:
            learner, note = BANKS[method](BankInputs(physical.model, make_filter, leading.step, generator), **options)
            tracker, fitting.notes = _calibrated(freeze(physical), learner, leading), [note]
        elif method == "saved":
            tracker = saved if isinstance(saved, Tracker) else _calibrated(physical, saved, leading)
        elif physical is baseline:
            tracker = physical._with_parts(None, fitting.baseline.forecasts)
        else:
            tracker = _calibrated(physical, None, leading)
    for part in tracker.modules():
        if isinstance(part, Dynamics):
            part.recorded_dt = leading.step
    tracker.fitting = fitting
    if parts.input_count(tracks) and not _reads_inputs(tracker):
        message = f"the inputs are not used, because neither the physics nor method={method} reads them"
        warnings.warn(
            f"{message}; choose an APBM method, or physics with a control_matrix", FilterWarning, stacklevel=3
        )
    return tracker.eval()


def _reads_inputs(tracker: Tracker) -> bool:
    """A user's own code may read them."""
    moving = [part for part in tracker.modules() if isinstance(part, Dynamics)]
    declared = any(control_width(part) for part in moving if not isinstance(part, Adjusted))
    return declared or any(holds_user_code(part) for part in tracker.modules() if isinstance(part, Model))


def _check_unchanged(saved: Any, filter: Any, screen_outliers: bool) -> None:
    """Refuse what would change a saved filter that is to run as it is."""
    keeps_screen = isinstance(saved, Tracker) and saved.screen is not None
    for name, is_set in (("filter", filter is not None), ("screen_outliers", keeps_screen and not screen_outliers)):
        if is_set:
            raise InputError(f"a saved filter runs as it is, so {name} has no effect; leave it out, or name a method")


def _check_options(method: str, options: Mapping[str, Any]) -> None:
    known = ["network", "history", "lags", "hidden", "pull"] if method in _APBM_FORMS else []
    if method in BANKS:
        known = list(inspect.signature(BANKS[method]).parameters)[1:]
    for name in options:
        if name not in known:
            takes = f"it takes {', '.join(known)}" if known else "it takes no options"
            others = [each for each in (*known, *inspect.signature(fit).parameters) if each != name]
            guess = suggestion(name, others)
            raise InputError(f"the method {method} has no use for {name}; {takes}" + (f".{guess}" if guess else ""))


def _physics_to_correct(
    baseline: Tracker, leading: Leading, prior: Any, make_filter: parts.MakeFilter, screen: bool
) -> Tracker:
    """The baseline, or the physics tuned for one row ahead if the corrections do clearly better on that.

    Where constant velocity cannot forecast as far as the horizon, its best tuning smooths the motion away, and leaves
    the corrections no velocities to work from.
    """
    one_row = Leading(leading.tracks, 1)
    if leading.horizon == 1 or not _has_enough_motion(leading):
        return baseline
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # tuning the baseline has said it all
        agile = tuned_physics(one_row, None, None, prior, make_filter, screen)
    if not _LAGGING_RATIO * one_row.forecast_error(agile) < one_row.forecast_error(baseline):
        return baseline

    def corrected_error(physical: Tracker) -> float:
        backtest, one_step = run_backtest(
            physical._with_parts(None, _unfitted_forecasts(physical, leading, True, False)), leading
        )
        return float(root_mean_square(pooling.fit_forecaster(backtest, leading.horizon, 0, one_step)[1]))

    return agile if corrected_error(agile) < _RATIO_TO_SWITCH * corrected_error(baseline) else baseline


def _has_enough_motion(leading: Leading) -> bool:
    """Whether there is something to fit the pooled experts to."""
    forecasts = int(leading.targets.values.isfinite().all(-1).sum()) - SETTLING_ROWS * len(leading.tracks)
    return forecasts >= pooling.FEWEST_FORECASTS and bool(leading.batch.measurements.diff(dim=1).abs().nansum() > 0)


def _checked_copy(saved: Any, tracks: Tracks) -> Any:
    own = model_of(saved)
    if own.sensor.size != len(tracks.axes):
        raise InputError(f"the model measures {own.sensor.size} coordinates, but the file has {len(tracks.axes)}.")
    recorded, step = own.dynamics.recorded_dt, Leading(tracks.select(slice(1000)), 1)
    if recorded is not None and not any(0.8 < recorded / usual < 1.25 for usual in (step.step, tracks.typical_step)):
        warnings.warn(
            f"The model was learned on steps of {recorded:g}, but the file's are {tracks.typical_step:g}.", stacklevel=4
        )
    saved = freeze(own_copy(saved).cpu().double().eval())
    for part in saved.modules():
        if isinstance(part, Model) and part.prior_mean.ndim > 1:  # it was saved for one track of its own
            part.prior_mean = part.prior_mean[0]
    return saved


def _from_saved(
    saved: Any, leading: Leading, method: str, make_filter: parts.MakeFilter, screen_outliers: bool
) -> tuple[Tracker, Tracker]:
    """The baseline, and the tracker of the physics that the method builds on."""
    model, tracks = main_model(saved), leading.tracks
    hybrid = isinstance(model.dynamics, HybridDynamics)
    plain = parts.with_dynamics(model, model.dynamics.physics) if hybrid else model  # type: ignore[arg-type]
    baseline, screen = None, Gate(len(tracks.axes)) if screen_outliers else None
    if parts.measures_position(model) and tracks.accuracy is None:
        baseline = tuned_physics(leading, None, None, None, parts.filter_maker(None), screen_outliers)
        screen = baseline.screen  # type: ignore[assignment]

    def tracker(own: Model) -> Tracker:
        start = start_for(own.sensor, parts.measures_position(own))
        return Tracker(
            make_filter(own), start=start, screen=screen, dt=leading.step, inputs=parts.control_count(tracks)
        )

    if not (method in _APBM_FORMS and hybrid):
        return baseline or tracker(plain), tracker(model)
    # The saved noise is only what the network leaves, so the tuned baseline is the better physics if its state fits.
    if baseline is not None and baseline.names == model.dynamics.names:
        return baseline, baseline
    return baseline or tracker(plain), tracker(plain)


def _unfitted_forecasts(physical: Tracker, leading: Leading, of_motion: bool, learner: bool) -> Forecasts:
    size = physical.model.sensor.size
    forecaster = pooling.zero_forecaster(size, of_motion, learner) if of_motion or learner else None
    spread = Spread([1.0] * size, 1.0)
    return Forecasts(leading.horizon, leading.lead, spread, forecaster, parts.measures_position(physical.model))


def _calibrated(physical: Tracker, learner: Any, leading: Leading) -> Tracker:
    """A tracker whose forecasts are its filter's own, with their spread."""
    tracker = physical._with_parts(learner, forecasts := _unfitted_forecasts(physical, leading, False, False))
    backtest, one_step = run_backtest(
        tracker, leading if tracker.why_eager is None else leading.shortened(_TRIAL_ROWS // 4)
    )
    forecasts.spread = pooling.fit_spread(backtest.error, backtest, one_step, leading.horizon)
    return tracker


def _learning_online(
    physical: Tracker,
    saved: Model | None,
    leading: Leading,
    fitting: Fitting,
    network: Any,
    generator: torch.Generator,
    history: str | None = None,
    lags: int | None = None,
    hidden: int | None = None,
    pull: float = 0.0,
) -> Tracker:
    """APBM beside the physics, and a forecaster that weighs its forecast with those of the pooled experts."""
    usual_history, usual_lags = _APBM_FORMS[fitting.method]
    history = check_choice(history or usual_history, "method.history", ("approximate", "augmented"))
    if (saved is not None and (lags or hidden)) or (network is not None and hidden):
        warnings.warn("The network that was given has its own size, so lags or hidden had no effect.", stacklevel=4)
    lags = None if lags is None else check_count(lags, "method.lags")
    hidden = 4 if hidden is None else check_count(hidden, "method.hidden")
    model, pull = saved, check_number(pull, "method.pull", 0)
    if model is None:
        hybrid = online.new_hybrid(physical, leading, online.Network(network, lags, hidden, generator), usual_lags)
        model = None if hybrid is None else parts.with_dynamics(physical.model, hybrid)
    of_motion = parts.measures_position(physical.model) and _has_enough_motion(leading)
    if model is None:
        fitting.notes.append("The leading part is too short or too still for a network to learn on.")
        if not of_motion:
            return _calibrated(physical, None, leading)

    forecasts = _unfitted_forecasts(physical, leading, of_motion, model is not None)
    learner = None
    if model is not None:
        candidates = dict(online.learners(model, saved is not None, history, pull))
        learner = _best_learner(physical, forecasts, candidates, leading, fitting)
    tracker = physical._with_parts(learner, forecasts)
    backtest, one_step = run_backtest(tracker, leading)
    trust = 0.5 if saved is None else 1.0
    forecasts.forecaster, errors = pooling.fit_forecaster(backtest, leading.horizon, trust, one_step)
    forecasts.spread = pooling.fit_spread(errors, backtest, one_step, leading.horizon)
    return tracker


def _best_learner(
    physical: Tracker,
    forecasts: Forecasts,
    candidates: Mapping[online.Setting, Filter],
    leading: Leading,
    fitting: Fitting,
) -> Filter:
    """The learner that forecasts best after the first fold. Ties go to the most likely one, and then to the first."""
    trial, ratios, likelihoods = leading.shortened(_TRIAL_ROWS), [], []
    for learner in candidates.values():
        backtest = run_backtest(physical._with_parts(learner, forecasts), trial)[0]
        assert backtest.learned is not None
        error, learned = (values[backtest.fold > 0] for values in (backtest.error, backtest.learned))
        sizes = 1 if forecasts.of_positions else error.square().mean(0).sqrt()
        left = (error - learned).nan_to_num(torch.inf)
        ratios.append(float((root_mean_square(left / sizes) / root_mean_square(error / sizes)).nan_to_num(torch.inf)))
        likelihoods.append(float(backtest.log_likelihood[backtest.fold > 0].sum().nan_to_num(-torch.inf)))
    near = min(ratios) + _TIE_SHARE * max(0, 1 - min(ratios))
    best = max((index for index, ratio in enumerate(ratios) if ratio <= near), key=likelihoods.__getitem__)
    fitting.trials = [(setting, ratios[index], index == best) for index, setting in enumerate(candidates)]
    return list(candidates.values())[best]
