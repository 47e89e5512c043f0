"""The methods with modes. Each spreads the tuned physics' noise levels over its modes."""

from typing import Any

import torch
from omegaconf import DictConfig, ListConfig
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.job import Context
from hybridfilt.experiments.jobs.track.leading import Leading
from hybridfilt.experiments.jobs.track.plan import Plan
from hybridfilt.experiments.settings import in_range
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.gaussian.robust import RobustFilter, Uncertainty
from hybridfilt.filters.imm import presets
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.particle import RaoBlackwellFilter
from hybridfilt.learning.tuning import Physics
from hybridfilt.models.model import Model

_MANOEUVRES = {"steady": 0.1, "ordinary": 1.0, "agile": 10.0}  # multiples of the tuned process noise


def physics(config: DictConfig, context: Context, leading: Leading) -> Plan:
    return Plan()


def _manoeuvres(levels: Physics, measurements: Tensor) -> list[Model]:
    first, *others = (levels._replace(noise=levels.noise * scale).model(measurements) for scale in _MANOEUVRES.values())
    return [first, *(Model(other.dynamics, first.sensor, first.prior) for other in others)]


def imm(config: DictConfig, context: Context, leading: Leading) -> Plan:
    stay = in_range(config, "method.stay", 0, 1)

    def build(measurements: Tensor) -> IMM:
        return IMM(
            [KalmanFilter(model) for model in _manoeuvres(leading.physics, measurements)], stay, modes=list(_MANOEUVRES)
        )

    return Plan(build, notes=["The modes have 0.1, 1 and 10 times the tuned process noise."])


def speed_uncertainty(levels: Physics, measurements: Tensor, step: float, share: float = 0.01) -> Uncertainty:
    """A step's displacement may be wrong by ``share`` of itself.

    The robust filter pays for that with a pull of the velocity towards zero, which grows with the share.
    """
    eye = torch.eye(measurements.shape[-1]).to(measurements)
    scales = (levels.sensor_noise / levels.sensor_noise.max()).sqrt()  # so that λ treats the axes alike
    return Uncertainty(torch.cat([eye * scales, 0 * eye]), torch.cat([0 * eye, share * step * eye], 1))


def mafimme(config: DictConfig, context: Context, leading: Leading) -> Plan:
    stay, share = (in_range(config, f"method.{key}", 0, 1) for key in ("stay", "uncertainty"))

    def build(measurements: Tensor) -> IMM:
        uncertainty = speed_uncertainty(leading.physics, measurements, leading.step, share)
        return presets.mafimme(RobustFilter(leading.physics.model(measurements), uncertainty), stay)

    return Plan(
        build, notes=[f"Each member is a robust filter for which a step's displacement may be {share:.1%} off."]
    )


def noise_bank(config: DictConfig, context: Context, leading: Leading) -> Plan:
    if not isinstance(config.method.scales, ListConfig) or not config.method.scales:
        raise InputError(
            "method.scales is a list of multiples of the sensor's variance, such as method.scales=[1,4,16]."
        )
    scales = sorted({in_range(config, f"method.scales.{index}", 0) for index in range(len(config.method.scales))})
    stay = in_range(config, "method.stay", 0, 1)
    return Plan(
        lambda measurements: presets.noise_bank(KalmanFilter(leading.physics.model(measurements)), scales, stay)
    )


def particle(config: DictConfig, context: Context, leading: Leading) -> Plan:
    stay, particles = in_range(config, "method.stay", 0, 1), in_range(config, "method.particles", 1, whole=True)

    def build(measurements: Tensor) -> RaoBlackwellFilter:
        return RaoBlackwellFilter(
            _manoeuvres(leading.physics, measurements),
            stay,
            modes=list(_MANOEUVRES),
            particles=particles,
            learn={"dynamics.noise": 1.0, "sensor.noise": 1.0},
            generator=context.new_generator("particles"),
        )

    def learned(estimator: Any, state: Any) -> IMM:
        return IMM([KalmanFilter(model) for model in estimator.learned(state)], stay, modes=list(_MANOEUVRES))

    note = "The modes start from 0.1, 1 and 10 times the tuned process noise, and learn all noise levels as they go."
    return Plan(build, learned, notes=[note])
