"""A filter with a caller's mean and covariance in place of its models' priors."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian, full_covariance
from hybridfilt.core.part import Module, plain_view, reference_tensor
from hybridfilt.core.settings import COVARIANCE, VECTOR, Values, as_tensor, checked
from hybridfilt.models.model import Model


def as_prior(estimator: nn.Module, mean: Values, covariance: Values) -> Gaussian:
    """A checked mean ``([tracks,] n)`` and covariance ``([tracks,] n, n)``, in the filter's dtype."""
    like = reference_tensor(estimator)
    mean, covariance = as_tensor(mean, "mean", like), as_tensor(covariance, "covariance", like)
    size = checked(mean.detach(), "the mean", VECTOR).shape[-1]
    checked(covariance.detach(), "the covariance", COVARIANCE, (size, size))
    return Gaussian(mean.clone(), full_covariance(covariance, size).clone())


def with_prior(module: Module, prior: Gaussian, names: Sequence[str]) -> Module:
    """A view of ``module`` in which each model starts from its own components of ``prior``, which has ``names``."""
    view: Any = plain_view(module)
    if not isinstance(module, Model):
        for name, child in view._modules.items():
            view._modules[name] = None if child is None else with_prior(child, prior, names)
        return view
    (mean, covariance), dynamics = prior, view.dynamics
    if mean.shape[-1] == len(names):
        own = [names.index(name) for name in dynamics.names]
        mean, covariance = mean[..., own], covariance[..., own, :][..., own]
    elif mean.shape[-1] != dynamics.state_size or dynamics.names != tuple(names):
        raise InputError(
            f"the mean has {mean.shape[-1]} components, but the state has {len(names)}: {', '.join(names)}"
        )
    for name, value in (("prior_mean", mean), ("prior_covariance", covariance)):
        view._parameters.pop(name, None)
        view._buffers[name] = value
    return view
