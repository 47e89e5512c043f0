"""The settings that a particle filter learns: their names, their values in each particle, and their posterior.

A particle holds standardised numbers ``z``, a priori standard normal. A setting's value is
``constrain(unconstrain(its value in the model) + spread z)``, so it is always valid.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt.core.constraints import Transform
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_first, batch_last
from hybridfilt.core.part import Module, plain_view, settings_of
from hybridfilt.core.settings import Constraint, Values, as_tensor
from hybridfilt.filters.particle.results import Interval

DEFAULT_SPREAD = 2.0  # of a logarithm: nine priors in ten are then within a factor of 27 of the first guess

Path = tuple[str, ...]  # from a model down to a setting


class Unknown(NamedTuple):
    """One learned setting. It has several ``places``, each a mode and a path, if its part is shared."""

    name: str
    places: tuple[tuple[int, Path], ...]
    transform: Transform
    rows: slice  # of a cloud's unknowns
    spreads: tuple[float, ...]

    def values(self, models: Any, standardised: Tensor) -> Tensor:
        """The setting ``(..., *shape)`` for the numbers ``(numbers, ...)`` of all unknowns."""
        mode, path = self.places[0]
        origin, own = self.transform.unconstrain(_at(models[mode], path)), batch_first(standardised[self.rows], 1)
        spread = self.spreads[0] if len(self.spreads) == 1 else own.new_tensor(self.spreads)
        return self.transform.constrain(origin + own * spread)

    def as_given(self, values: Tensor) -> Tensor:
        """Turn `values` for one variance or for variances, which are matrices, back into that form."""
        shape = self.transform.shape
        if self.transform.constraint is not Constraint.COVARIANCE or len(shape) == 2:
            return values
        return values.diagonal(0, -2, -1) if shape else values[..., 0, 0]

    def posterior(self, models: Any, standardised: Tensor, weights: Tensor, confidence: float) -> Interval:
        """The estimate, and the weighted quantiles of each entry, as ``(*shape, tracks)``."""
        rank, mean = len(self.transform.shape), (standardised * weights).sum(-2, keepdim=True)
        values = batch_last(self.as_given(self.values(models, torch.cat([mean, standardised], -2))), rank)
        ordered, order = values[..., 1:, :].sort(-2)
        running = weights.expand_as(ordered).gather(-2, order).cumsum(-2)[..., :-1, :]
        lower, upper = (
            ordered.gather(-2, (running < level).sum(-2, keepdim=True)).squeeze(-2)
            for level in ((1 - confidence) / 2, (1 + confidence) / 2)
        )
        return Interval(values[..., 0, :].clone(), lower, upper)


def as_spreads(learn: str | Sequence[str] | Mapping[str, Values]) -> dict[str, Any]:
    """Each name with its spread as plain numbers, or None for the default."""
    names = [learn] if isinstance(learn, str) else learn
    if not isinstance(names, (Sequence, Mapping)) or not all(isinstance(name, str) for name in names):
        raise InputError('learn takes names of settings, as ["dynamics.noise"] or {"dynamics.noise": spread}')
    given = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)
    return {name: None if value is None else as_tensor(value, "a spread").tolist() for name, value in given.items()}


def find_unknowns(models: Sequence[nn.Module], modes: Sequence[str], learn: Mapping[str, Any]) -> tuple[Unknown, ...]:
    """Resolve names such as ``dynamics.noise``, for every mode that has it, or ``kick.dynamics.noise``, for one."""
    settings: dict[tuple[int, str], list[tuple[int, Path]]] = {}
    for mode, model in enumerate(models):
        for prefix, part in model.named_modules(remove_duplicate=False):
            for name in settings_of(part) if prefix else ():
                settings.setdefault((id(part), name), []).append((mode, (*prefix.split("."), name)))
    chosen: dict[tuple[tuple[int, Path], ...], Any] = {}
    for name, spread in learn.items():
        matches = [
            tuple(places)
            for places in settings.values()
            if any(name in (".".join(path), ".".join((modes[mode], *path))) for mode, path in places)
        ]
        if not matches:
            known = dict.fromkeys(".".join(path) for places in settings.values() for _, path in places)
            prefix = f", each with or without a mode in front, as in {modes[0]}.{next(iter(known), '')}"
            raise InputError(f"cannot learn {name!r}; choose from {', '.join(known)}{prefix if len(modes) > 1 else ''}")
        chosen |= dict.fromkeys(matches, spread)
    unknowns: list[Unknown] = []
    for places, spread in chosen.items():
        mode, path = places[0]
        everywhere = len({mode for mode, _ in places}) == len(models)
        name = ".".join(path if everywhere else (modes[mode], *path))
        owner, start = _at(models[mode], path[:-1]), unknowns[-1].rows.stop if unknowns else 0
        transform = Transform(settings_of(owner)[path[-1]], getattr(owner, path[-1]))
        spreads = _checked_spreads(name, spread, transform, getattr(owner, path[-1]))
        unknowns.append(Unknown(name, places, transform, slice(start, start + transform.size), spreads))
    return tuple(unknowns)


def _checked_spreads(name: str, spread: Any, transform: Transform, value: Tensor) -> tuple[float, ...]:
    if transform.constraint is Constraint.REAL and spread is None:
        raise InputError(f"{name} has units, so say how far off it may be: learn={{{name!r}: standard deviation}}")
    if transform.constraint is not Constraint.REAL and not value.is_meta and not value.any():
        raise InputError(f"{name} is learned as a multiple of its value in the model, which is 0; give a first guess")
    spreads = as_tensor(DEFAULT_SPREAD if spread is None else spread, "a spread").flatten()
    if len(spreads) not in (1, transform.size) or not (spreads.isfinite() & (spreads >= 0)).all():
        raise InputError(f"the spread of {name} must be one standard deviation, or {transform.size}; got {spread}")
    return tuple(spreads.tolist())


def with_settings(module: Module, values: Sequence[tuple[Path, Tensor]]) -> Module:
    """A view of ``module`` with other values at some paths. It shares all else."""
    for path, value in values:
        module = plain_view(module)
        if len(path) > 1:
            module._modules[path[0]] = with_settings(_at(module, path[:1]), [(path[1:], value)])
        else:
            module._parameters.pop(path[0], None)
            module._buffers[path[0]] = value
    return module


def _at(module: Any, path: Path) -> Any:
    for name in path:
        module = getattr(module, name)
    return module
