"""The filters that the noisy-sensor study compares, in simulation and on a recording."""

from omegaconf import DictConfig

from hybridfilt.experiments.settings import one_of
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.gaussian.robust import RobustFilter, Uncertainty
from hybridfilt.filters.gaussian.strong_tracking import StrongTrackingFilter
from hybridfilt.filters.imm.presets import mafimme, noise_bank
from hybridfilt.models.model import Model


def contenders(config: DictConfig, model: Model, uncertainty: Uncertainty) -> dict[str, Filter]:
    """The paper's seven filters, and the noise bank."""
    as_in_paper = one_of(config, "factors", ("default", "paper")) == "paper"
    bank = mafimme(RobustFilter(model, uncertainty), test_root=as_in_paper)
    members: dict[str, Filter] = dict(zip(("robust", *bank.modes[1:]), bank.members, strict=True))  # type: ignore[arg-type]
    return members | {
        "astckf": StrongTrackingFilter(model),
        "mafimme": bank,
        "noise_bank": noise_bank(KalmanFilter(model)),
    }
