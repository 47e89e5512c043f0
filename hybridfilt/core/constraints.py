"""Settings as vectors of unconstrained numbers, and making them learnable under their constraints."""

import math
from collections.abc import Iterator
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from hybridfilt.core import linalg
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_first, batch_last
from hybridfilt.core.part import Module, settings_of
from hybridfilt.core.settings import Constraint, Setting


class Transform(nn.Module):
    """A smooth map between the valid values of a setting and vectors ``(..., size)`` of any real numbers.

    Positive numbers, variances and probabilities become logarithms. A covariance matrix becomes its log variances and
    then numbers that fix its correlations, so a change of units only shifts the vector. A zero stays zero.

    Args:
        setting: what the setting may be.
        example: one of its values, which tells the shape; for a covariance, also whether it is one variance,
            variances or a matrix. It keeps that form.
    """

    def __init__(self, setting: Setting, example: Tensor) -> None:
        super().__init__()
        self.constraint = setting.constraint
        self.shape = tuple(example.shape[max(example.ndim - setting.rank, 0) :])
        self._covariance = self.constraint is Constraint.COVARIANCE
        self._matrix = self._covariance and len(self.shape) == 2
        self.size = self.shape[0] * (self.shape[0] + 1) // 2 if self._matrix else math.prod(self.shape)

    def constrain(self, free: Tensor) -> Tensor:
        """The value ``(..., *shape)``. With leading axes a covariance is ``(..., k, k)`` or ``(..., 1, 1)``."""
        if self._matrix:
            return _covariance_of(free, self.shape[0])
        if self._covariance and free.ndim > 1:
            return torch.diag_embed(free.exp())
        value = free.reshape((*free.shape[:-1], *self.shape))
        if self.constraint is Constraint.PROBABILITIES:
            return value.softmax(-1)
        return value if self.constraint is Constraint.REAL else value.exp()

    def unconstrain(self, value: Tensor) -> Tensor:
        """The vector ``(..., size)`` that `constrain` turns into ``value``."""
        if self._matrix:
            return _numbers_of(value)
        if self._covariance and value.ndim >= 2:
            return _log(value.diagonal(0, -2, -1))
        free = value.reshape(*value.shape[: value.ndim - len(self.shape)], self.size)
        return free if self.constraint is Constraint.REAL else _log(free)

    forward, right_inverse = constrain, unconstrain  # the names that torch's parametrizations go by


def _log(value: Tensor) -> Tensor:
    """The logarithm, with a finite number for zero whose exponential is zero again."""
    zero = value <= 0
    return value.masked_fill(zero, 1.0).log().masked_fill(zero, 4 * math.log(torch.finfo(value.dtype).tiny))


def _covariance_of(free: Tensor, size: int) -> Tensor:
    """``A Aᵀ``, where row ``i`` of ``A`` points along ``(free numbers, 1, 0, ...)`` and is one deviation long."""
    rows, columns = torch.tril_indices(size, size, -1, device=free.device)
    factor = torch.diag_embed(torch.ones_like(free[..., :size]))
    factor[..., rows, columns] = free[..., size:]
    factor = factor * ((free[..., :size] / 2).exp() * factor.square().sum(-1).rsqrt()).unsqueeze(-1)
    return factor @ factor.mT


def _numbers_of(covariance: Tensor) -> Tensor:
    size, limits = covariance.shape[-1], torch.finfo(covariance.dtype)
    rows, columns = torch.tril_indices(size, size, -1, device=covariance.device)
    variances, factor = covariance.diagonal(0, -2, -1), batch_first(linalg.cholesky(batch_last(covariance, 2)), 2)
    pivots = factor.diagonal(0, -2, -1).maximum((variances * limits.eps).clamp_min(limits.tiny).sqrt())
    return torch.cat([_log(variances), (factor / pivots.unsqueeze(-1))[..., rows, columns]], -1)


def make_learnable(module: Module, *names: str) -> Module:
    """Let an optimiser over ``module.parameters()`` change some settings or parameters.

    A setting stays valid whatever the optimiser does: a variance stays positive, a covariance positive semidefinite,
    and probabilities keep summing to 1.

    Args:
        module: a part, a model or a filter. It is changed in place.
        *names: dotted paths such as ``"dynamics.noise"``, which may hold ``*``. The path of a submodule names all its
            parameters.

    Returns:
        ``module``.

    Examples:
        >>> sensor = hf.make_learnable(hf.PositionSensor(2, noise=0.5), "noise")
        >>> len(list(sensor.parameters()))
        1
    """
    for owner, name in _named(module, names):
        if parametrize.is_parametrized(owner, name):
            owner.parametrizations[name].requires_grad_(True)  # type: ignore[index]
        elif name in settings_of(owner):
            value = getattr(owner, name).detach().clone()
            delattr(owner, name)
            owner.register_parameter(name, nn.Parameter(value))
            transform = Transform(owner._settings[name], value)  # type: ignore[arg-type, index]
            if transform.constraint is not Constraint.REAL:
                parametrize.register_parametrization(_with_own_class(owner), name, transform)
        else:
            getattr(owner, name).requires_grad_(True)
    return module


def freeze(module: Module, *names: str) -> Module:
    """Fix some settings or parameters at their present values.

    Args:
        module: a part, a model or a filter. It is changed in place.
        *names: as for `make_learnable`; all by default.

    Returns:
        ``module``.
    """
    for owner, name in _named(module, names) if names else [entry[1:] for entry in _entries(module)]:
        if name in settings_of(owner):
            value = getattr(owner, name).detach().clone()
            if parametrize.is_parametrized(owner, name):
                parametrize.remove_parametrizations(_with_own_class(owner), name)
            delattr(owner, name)
            owner.register_buffer(name, value)
        else:
            getattr(owner, name).requires_grad_(False)
    return module


def paths_of(module: nn.Module) -> list[str]:
    """The name of every setting and parameter, as `make_learnable` takes it."""
    return [path for path, _, _ in _entries(module)]


def learnable_paths(module: nn.Module) -> set[str]:
    """Those of `paths_of` that an optimiser may change."""
    names = (name for name, parameter in module.named_parameters() if parameter.requires_grad)
    return {name.replace("parametrizations.", "").removesuffix(".original") for name in names}


def _with_own_class(owner: nn.Module) -> nn.Module:
    """Torch keeps parametrizations on a class, which copies of a module share. Leave the copies alone."""
    if parametrize.is_parametrized(owner):
        shared = type(owner)
        owner.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
    return owner


def _entries(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module, str]]:
    """The path, the owner and the name of each setting and parameter."""
    settings = settings_of(module)
    for name in dict.fromkeys([*settings, *(name for name, _ in module.named_parameters(recurse=False))]):
        yield prefix + name, module, name
    for name, child in module._modules.items():
        if child is not None and not (settings and name == "parametrizations"):
            yield from _entries(child, f"{prefix}{name}.")


def _named(module: nn.Module, names: tuple[str, ...]) -> list[tuple[nn.Module, str]]:
    entries, found = list(_entries(module)), []
    for pattern in names:
        matches = [
            (owner, name)
            for path, owner, name in entries
            if fnmatchcase(path, pattern) or (fnmatchcase(path, f"{pattern}.*") and name not in owner._buffers)
        ]
        if not matches and not any(fnmatchcase(path, f"{pattern}.*") for path, _, _ in entries):
            paths = ", ".join(paths_of(module))
            raise InputError(f"there is no setting or parameter {pattern!r}; choose from {paths}")
        found += matches
    return found
