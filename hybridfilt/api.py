"""The public names. Import them from ``hybridfilt`` itself."""

from hybridfilt.core.constraints import freeze, make_learnable
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.quaternions import rotate
from hybridfilt.core.statistics import chi_square_bounds
from hybridfilt.data import read_tracks
from hybridfilt.data.tracks import Tracks
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.apbm.low_rank import LowRankAPBM
from hybridfilt.filters.base import Filter
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.fixed_lag import FixedLagSmoother
from hybridfilt.filters.gaussian.adaptation import RMA, Adaptation, Huber, Mahalanobis, PHuber, Scaled
from hybridfilt.filters.gaussian.diffuse import DiffuseKalmanFilter
from hybridfilt.filters.gaussian.filter import GaussianBelief, GaussianFilter, StepModel
from hybridfilt.filters.gaussian.kalman import ExtendedKalmanFilter, KalmanFilter
from hybridfilt.filters.gaussian.robust import RobustFilter, Uncertainty
from hybridfilt.filters.gaussian.sigma import CubatureFilter, SquareRootCubatureFilter, UnscentedFilter
from hybridfilt.filters.gaussian.strong_tracking import StrongTrackingFilter
from hybridfilt.filters.hooks import Score
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.imm.presets import mafimme, noise_bank
from hybridfilt.filters.particle.filters import ParticleFilter, RaoBlackwellFilter
from hybridfilt.filters.particle.results import ParticleEstimate
from hybridfilt.filters.results import Estimate, ModeEstimate, State
from hybridfilt.learning.catalog import state_space
from hybridfilt.learning.field.attraction import Attraction, find_source
from hybridfilt.learning.field.fit import fit_field
from hybridfilt.learning.field.results import FieldFit
from hybridfilt.learning.identification.free_run import FreeSimulation, simulate
from hybridfilt.learning.scoring.scorer import Evaluation, evaluate
from hybridfilt.learning.tracking.fit import fit
from hybridfilt.learning.tracking.tracker import Tracker, TrackEstimate
from hybridfilt.learning.training.train import Trained, train
from hybridfilt.models.dynamics.autoregressive import Autoregressive
from hybridfilt.models.dynamics.ballistic import Ballistic
from hybridfilt.models.dynamics.base import Dynamics, FunctionDynamics, LinearDynamics
from hybridfilt.models.dynamics.differential import ODE, FunctionODE, HybridODE
from hybridfilt.models.dynamics.field import EulerMotion, FieldDynamics
from hybridfilt.models.dynamics.hidden import with_hidden_states
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.dynamics.inertial import InertialMotion
from hybridfilt.models.dynamics.physics import ConstantAcceleration, ConstantVelocity, CoordinatedTurn, DampedMotion
from hybridfilt.models.dynamics.state_space import StateSpace
from hybridfilt.models.field import SplineField
from hybridfilt.models.model import Model, Simulation
from hybridfilt.models.networks.mlp import MLP
from hybridfilt.models.networks.recurrent import GRU, recurrent
from hybridfilt.models.sensors.combined import CombinedSensor
from hybridfilt.models.sensors.gaussian import (
    FunctionSensor,
    LinearSensor,
    PositionSensor,
    RangeBearingSensor,
    RangeSensor,
    Sensor,
    SignalBearingSensor,
)
from hybridfilt.models.sensors.likelihoods import BinarySensor, LikelihoodSensor, StudentSensor
from hybridfilt.models.sensors.stations import FromStation, StatedAccuracy
from hybridfilt.models.sensors.wrappers import Gated
from hybridfilt.models.transitions import Transitions
from hybridfilt.native import last_loops
from hybridfilt.storage import export, load, load_dynamics, load_metadata, load_stream, save

__all__ = [
    "APBM",
    "GRU",
    "IMM",
    "MLP",
    "ODE",
    "RMA",
    "Adaptation",
    "Attraction",
    "Autoregressive",
    "Ballistic",
    "BinarySensor",
    "CombinedSensor",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "CubatureFilter",
    "DampedMotion",
    "DiffuseKalmanFilter",
    "Dynamics",
    "Estimate",
    "EulerMotion",
    "Evaluation",
    "ExtendedKalmanFilter",
    "FieldDynamics",
    "FieldFit",
    "Filter",
    "FilterWarning",
    "FixedLagSmoother",
    "FreeSimulation",
    "FromStation",
    "FunctionDynamics",
    "FunctionODE",
    "FunctionSensor",
    "Gated",
    "Gaussian",
    "GaussianBelief",
    "GaussianFilter",
    "Huber",
    "HybridDynamics",
    "HybridODE",
    "InertialMotion",
    "InputError",
    "KalmanFilter",
    "LikelihoodSensor",
    "LinearDynamics",
    "LinearSensor",
    "LowRankAPBM",
    "Mahalanobis",
    "ModeEstimate",
    "Model",
    "Observation",
    "PHuber",
    "ParticleEstimate",
    "ParticleFilter",
    "PositionSensor",
    "RangeBearingSensor",
    "RangeSensor",
    "RaoBlackwellFilter",
    "RobustFilter",
    "Scaled",
    "Score",
    "Sensor",
    "SignalBearingSensor",
    "Simulation",
    "SplineField",
    "SquareRootCubatureFilter",
    "State",
    "StateSpace",
    "StatedAccuracy",
    "StepModel",
    "StrongTrackingFilter",
    "StudentSensor",
    "TrackEstimate",
    "Tracker",
    "Tracks",
    "Trained",
    "Transitions",
    "Uncertainty",
    "UnscentedFilter",
    "chi_square_bounds",
    "evaluate",
    "export",
    "find_source",
    "fit",
    "fit_field",
    "freeze",
    "last_loops",
    "load",
    "load_dynamics",
    "load_metadata",
    "load_stream",
    "mafimme",
    "make_learnable",
    "noise_bank",
    "read_tracks",
    "recurrent",
    "rotate",
    "save",
    "simulate",
    "state_space",
    "train",
    "with_hidden_states",
]
