"""The methods with modes. Each spreads the tuned physics' noise levels over its modes, and returns a note on how."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import check_count, check_number
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.robust import RobustFilter, Uncertainty
from hybridfilt.filters.imm import presets
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.particle import RaoBlackwellFilter
from hybridfilt.learning import parts
from hybridfilt.models.model import Model

_MANOEUVRES = {"steady": 0.1, "ordinary": 1.0, "agile": 10.0}  # multiples of the tuned process noise


class BankInputs(NamedTuple):
    """What a bank is built from."""

    model: Model
    make_filter: Any
    step: float
    generator: torch.Generator


def _manoeuvres(model: Model) -> list[Model]:
    return [parts.with_dynamics(model, parts.with_noise(model.dynamics, scale)) for scale in _MANOEUVRES.values()]


def imm(given: BankInputs, stay: float = 0.95) -> tuple[Filter, str]:
    members = [given.make_filter(model) for model in _manoeuvres(given.model)]
    bank = IMM(members, check_number(stay, "method.stay", 0, 1), modes=list(_MANOEUVRES))
    return bank, "The modes have 0.1, 1 and 10 times the tuned process noise."


def speed_uncertainty(sensor_variances: Tensor, size: int, step: float, share: float = 0.01) -> Uncertainty:
    """A step's displacement may be wrong by ``share`` of itself, in a state of ``size`` that starts with x, y, vx, vy.

    The robust filter pays for that with a pull of the velocity towards zero, which grows with the share.
    """
    axes = len(sensor_variances)
    eye, scales = torch.eye(size).to(sensor_variances), (sensor_variances / sensor_variances.max()).sqrt()
    effect = eye[:, :axes] * scales  # scaled, so that λ treats all axes alike
    return Uncertainty(effect, share * step * eye[axes : 2 * axes])


def mafimme(given: BankInputs, stay: float = 0.9, uncertainty: float = 0.01) -> tuple[Filter, str]:
    model, axes = given.model, parts.motion_axes(given.model.dynamics)
    stay, share = check_number(stay, "method.stay", 0, 1), check_number(uncertainty, "method.uncertainty", 0, 1)
    noise = getattr(model.sensor, "noise", None)
    if not (parts.measures_position(model) and axes == model.sensor.size and isinstance(noise, Tensor)):
        if share != 0.01:
            raise InputError("method.uncertainty is for measured positions and their velocities; leave it out.")
        return presets.mafimme(given.make_filter(model), stay), "Each member is the physics' filter under one factor."
    bounds = speed_uncertainty(model.sensor.covariance(None).diagonal(), model.dynamics.state_size, given.step, share)
    note = f"Each member is a robust filter for which a step's displacement may be {share:.1%} off."
    return presets.mafimme(RobustFilter(model, bounds), stay), note


def noise_bank(
    given: BankInputs, stay: float = 0.95, scales: Sequence[float] = (0.25, 1, 4, 16, 64, 256)
) -> tuple[Filter, str]:
    if not isinstance(scales, list | tuple) or not scales:
        raise InputError(
            "method.scales is a list of multiples of the sensor's variance, such as method.scales=[1,4,16]."
        )
    scales = sorted({check_number(scale, f"method.scales.{index}", 0) for index, scale in enumerate(scales)})
    bank = presets.noise_bank(given.make_filter(given.model), scales, check_number(stay, "method.stay", 0, 1))
    return bank, "The modes are multiples of the tuned sensor variance."


def particle(given: BankInputs, stay: float = 0.95, particles: int = 100) -> tuple[Filter, str]:
    models = _manoeuvres(given.model)
    estimator = RaoBlackwellFilter(
        models,
        check_number(stay, "method.stay", 0, 1),
        modes=list(_MANOEUVRES),
        particles=check_count(particles, "method.particles", 2),
        learn=dict.fromkeys(parts.noise_names(models[0]), 1.0),
        generator=given.generator,
    )
    return (
        estimator,
        "The modes start from 0.1, 1 and 10 times the tuned process noise, and learn all noise levels as they go.",
    )


BANKS: dict[str, Any] = {"imm": imm, "mafimme": mafimme, "noise_bank": noise_bank, "particle": particle}
