"""What dynamics and sensors have in common: named components, angles and additive Gaussian noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hybridfilt.core.angles import angle_mask
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import full_covariance
from hybridfilt.core.overrides import is_users
from hybridfilt.core.part import Part
from hybridfilt.core.settings import COVARIANCE, Values, check_count
from hybridfilt.models.functions import adopt, call, keywords_of

Names = int | Sequence[str]


class NoisyPart(Part):
    """A part whose output has named components and additive Gaussian noise."""

    _fixed: tuple[str, ...] = ("angles", "size")
    noise: Values
    _angle_flags: Tensor | None
    _noise_keywords: tuple[str, ...] = ()

    def __init__(self, names: Names, angles: Sequence[str], prefix: str) -> None:
        super().__init__()
        if isinstance(names, str) or isinstance(angles, str):
            raise InputError('names and angles are lists of names, such as ["x", "heading"], not one string')
        if not isinstance(names, Sequence):
            names = [f"{prefix}{index}" for index in range(check_count(names, "the number of components"))]
        self.names, self.angles, self.size = tuple(names), tuple(angles), len(names)
        if len(set(names)) < len(names) or not names:
            raise InputError(f"each component needs a name of its own; got {self.names}")
        for angle in angles:
            if angle not in names:
                raise InputError(f"the angle {angle!r} is not one of the components {', '.join(names)}")
        self._constant("_angle_flags", angle_mask([name in angles for name in names]))

    def _declare_noise(self, noise: Values, size: int, offered: tuple[str, ...] = ("dt", "control", "state")) -> None:
        """Keep a covariance of ``size`` components, or a function that returns one."""
        self._noise_size = size
        if noise is None:
            raise InputError(f"{type(self).__name__} needs noise: a variance, variances or a covariance matrix")
        if callable(noise):
            self.noise, self._noise_keywords = adopt(noise), keywords_of(noise, 0, offered)
        else:
            self._declare("noise", noise, COVARIANCE, (size, size))

    def _noise_matrix(self, dt: Tensor | None, control: Tensor | None, state: Tensor | None = None) -> Tensor:
        noise, size = self.noise, self._noise_size
        if isinstance(noise, Tensor):
            return full_covariance(noise, size)
        if state is None and "state" in self._noise_keywords:
            raise InputError(
                f"the noise of this {type(self).__name__} depends on the state, which is not known here; "
                "call covariance_at, and in a class that holds this part write covariance_at too"
            )
        noise = call(noise, self._noise_keywords, dt=dt, control=control, state=state)
        if not isinstance(noise, Tensor) or noise.shape[-2:] not in ((1, 1), (size, size)):
            got = tuple(noise.shape) if isinstance(noise, Tensor) else f"a {type(noise).__name__}"
            raise InputError(f"a noise function returns a tensor (..., {size}, {size}) or (..., 1, 1); got {got}")
        negative = (noise.diagonal(0, -2, -1) < 0).any(-1)[..., None, None]
        return full_covariance(torch.where(negative, torch.nan, noise), size)  # which marks the track as failed

    def _noise_reads_state(self) -> bool:
        if "state" in self._noise_keywords or is_users(self, "covariance_at"):
            return True
        parts = [part for part in self._modules.values() if isinstance(part, NoisyPart)]
        return any([part._noise_reads_state() for part in parts])  # noqa: C419
