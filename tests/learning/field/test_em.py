from dataclasses import replace

import pytest
import torch

from hybridfilt.data.scenarios.field import simulate_agents
from hybridfilt.learning.field.bias import _simulated
from hybridfilt.learning.field.coordinates import Coordinates
from hybridfilt.learning.field.expectation import expect, seeded_sampler
from hybridfilt.learning.field.likelihood import refine
from hybridfilt.learning.field.maximization import maximize
from hybridfilt.learning.field.motions import Units
from hybridfilt.learning.field.parameters import LEVELS, Parameters, Range, Structure
from hybridfilt.learning.field.pieces import Pieces
from hybridfilt.learning.field.uncertainty import standard_errors
from hybridfilt.models.dynamics.base import FunctionDynamics
from hybridfilt.models.dynamics.field import EulerMotion, FieldDynamics
from hybridfilt.models.field import SplineField


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def problem(responsive=(True,), tracks=60, steps=12, splines=6):
    """Agents on a line, all responsive, with damping 0.4, noise 0.5 and sensor noise 0.1."""
    generator, modes = torch.Generator().manual_seed(0), len(responsive)
    field = SplineField(10 * torch.arange(splines).double().sin(), [0.0], 25.0, outside="zero")
    starts = torch.randn(tracks, 2, generator=generator, dtype=torch.float64) * tensor([20, 1]) + tensor([50, 0])
    agents = simulate_agents([FieldDynamics(EulerMotion(1, 0.5, 0.4), field)], [[1.0]], starts, steps, 0.1, generator)
    values = (torch.eye(modes).tolist(), [1.0] + [0.0] * (modes - 1), [0.4] * modes, [[0.5]] * modes, [0.1])
    truth = Parameters(field.coefficients[None], *(tensor([value]) for value in values))
    ranges = {name: Range(getattr(truth, name)[0] / 50, getattr(truth, name)[0] * 2.5) for name in LEVELS}
    index = torch.arange(tracks)
    pieces = Pieces(agents.measurements, torch.ones(tracks, steps).double(), agents.lengths, index, 0 * index, index)
    return Structure(field, responsive, (0,), ranges), truth, pieces


@pytest.mark.parametrize("samples", [0, 200])
def test_statistics_give_the_gradient_of_the_likelihood(samples):
    """Fisher's identity, on ragged tracks with gaps and uneven steps."""
    structure, truth, pieces = problem()
    pieces.measurements[::3, 4], pieces.measurements[::4, 9:], pieces.lengths[::4] = torch.nan, torch.nan, 9
    pieces.dt[:, 2], pieces.dt[::2, 5] = 0.5, 1.3
    start = truth._replace(coefficients=0.3 * truth.coefficients, damping=tensor([[0.7]]), noise=tensor([[[0.3]]]))
    found = expect(structure, start, pieces, seeded_sampler([0], samples) if samples else None)

    free = start._replace(**{name: getattr(start, name).clone().requires_grad_() for name in ("coefficients", *LEVELS)})
    total = structure.bank(free, pieces)(pieces.measurements[:, 1:], dt=pieces.dt[:, 1:]).log_likelihood.sum()
    total.backward()
    squares, products, _ = found.motion.flatten().tolist()
    assert found.log_likelihood.item() == pytest.approx(total.item())
    assert found.pairs.item() == pytest.approx((pieces.lengths - 1).sum().item())
    assert (found.score - free.coefficients.grad).norm() < (0.02 if samples else 0.05) * found.score.norm()
    assert -products / 0.3 == pytest.approx(free.damping.grad.item(), rel=0.01)
    assert (squares / 0.3 - found.pairs.item()) / 0.6 == pytest.approx(free.noise.grad.item(), rel=0.01)


def test_with_exact_positions_one_step_is_least_squares():
    structure, truth, pieces = problem()
    held = truth._replace(coefficients=0 * truth.coefficients, damping=tensor([[1.0]]), sensor_noise=tensor([[1e-10]]))
    structure = replace(structure, ranges={name: Range(*[getattr(held, name)[0]] * 2) for name in LEVELS})
    found = maximize(structure, held, expect(structure, held, pieces), torch.zeros(6, 6).double())
    positions = pieces.measurements
    design = structure.field_of(torch.eye(6).double()).gradient(positions[:, :-1].reshape(-1, 1, 1))[..., 0]
    expected = torch.linalg.lstsq(design, positions.diff(dim=1).reshape(-1, 1)).solution
    torch.testing.assert_close(found.coefficients[0], expected[:, 0], rtol=1e-5, atol=1e-5)


def test_em_climbs_to_the_noise_and_the_damping():
    structure, truth, pieces = problem(tracks=300)
    found = truth._replace(coefficients=0 * truth.coefficients, damping=tensor([[0.9]]), noise=tensor([[[1.2]]]))
    history = []
    for _ in range(12):
        statistics = expect(structure, found, pieces)
        found = maximize(structure, found, statistics, 1e-3 * torch.eye(6).double())
        history.append(statistics.log_likelihood)
    assert (torch.cat(history).diff() > 0).all()
    assert (found.damping.item(), found.noise.item()) == pytest.approx((0.4, 0.5), abs=0.06)


def test_what_no_track_visits_stays_finite_and_what_is_frozen_stays_put():
    structure, start, pieces = problem((True, False), tracks=10, steps=4, splines=20)
    ranges = structure.ranges | {"damping": Range(start.damping[0], start.damping[0])}
    structure, found = replace(structure, ranges=ranges, frozen=frozenset(["initial"])), start
    for _ in range(50):
        statistics = expect(structure, found, pieces)
        found = maximize(structure, found, statistics, torch.zeros(20, 20).double())
    assert statistics.pairs[0, :, 1].sum() < 1e-100
    assert all(value.isfinite().all() for value in found)
    assert torch.equal(found.coefficients[0, 12:], start.coefficients[0, 12:])
    assert torch.equal(found.damping, start.damping)
    assert torch.equal(found.initial, start.initial)
    assert found.noise[0, 0] != start.noise[0, 0]


def test_refinement_finds_the_maximum_and_its_curvature():
    structure, truth, pieces = problem(tracks=200)
    penalty, coordinates = 1e-3 * torch.eye(6).double(), Coordinates(structure)
    information = expect(structure, truth, pieces).information
    start = truth._replace(coefficients=0 * truth.coefficients, noise=2 * truth.noise)
    refined = refine(structure, start, pieces, penalty, information, range(40), 1e-6)
    found, precision = refined.parameters, coordinates.precision(penalty)

    def objective(vector):
        bank = structure.bank(coordinates.unpack(vector[None], found), pieces)
        return bank(pieces.measurements[:, 1:]).log_likelihood.sum() - vector @ precision @ vector / 2

    vector = coordinates.pack(found)[0]
    covariance = torch.linalg.inv(-torch.autograd.functional.hessian(objective, vector))
    gradient = torch.autograd.functional.jacobian(objective, vector)
    assert refined.converged.all()
    assert gradient @ covariance @ gradient < 1e-4
    errors = standard_errors(structure, found, pieces, penalty, information)
    ratios = errors.std.coefficients[0] / covariance.diagonal()[:6].sqrt()
    assert 0.98 < ratios.min() <= ratios.max() < 1.15  # widened a little where the tracks' scores vary more
    assert abs(found.damping - 0.4) < 3 * errors.std.damping < 0.1


def own_motion(structure, motion):
    """The same problem under ``motion``, which is in units of other sizes."""
    return replace(structure, motions={0: motion}, units=Units(tensor([7.0]), 3.0, 2.0))


@pytest.mark.parametrize("samples", [0, 3])
def test_an_own_motion_equals_the_same_one_built_in(samples):
    structure, truth, pieces = problem(tracks=10, steps=5)
    pieces.dt[::2, 2] = 0.5
    own = own_motion(structure, EulerMotion(1, 0.5 * 3.0**2 / 2.0**3, 0.4 / 2.0))
    sampler = seeded_sampler([0], samples) if samples else None
    expected, found = (expect(each, truth, pieces, sampler) for each in (structure, own))
    for name in ("log_likelihood", "score", "information"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name))


def test_a_nonlinear_motion_with_full_noise_gives_the_gradient_of_the_likelihood():
    """Fisher's identity is exact for a linear motion only, so this one is nearly so."""

    def drag(state, dt):
        position, velocity = state[..., :1], state[..., 1:]
        return torch.cat([position + dt * velocity, velocity - dt * (0.2 * velocity + 0.02 * velocity.tanh())], -1)

    structure, truth, pieces = problem(tracks=30, steps=6)
    structure = own_motion(structure, FunctionDynamics(drag, ["x", "vx"], [[2.0, 0.5], [0.5, 1.0]]))
    free = truth._replace(coefficients=(0.1 * truth.coefficients).requires_grad_())
    structure.bank(free, pieces)(pieces.measurements[:, 1:]).log_likelihood.sum().backward()
    with torch.no_grad():
        score = expect(structure, free, pieces, seeded_sampler([0], 200)).score
    assert (score - free.coefficients.grad).norm() < 0.02 * score.norm()


def test_tracks_simulated_for_the_bias_have_the_models_moments():
    structure, truth, pieces = problem((False, False), tracks=6000, steps=3)
    truth = truth._replace(
        transitions=tensor([[[0.7, 0.3], [0.1, 0.9]]]), damping=tensor([[1.0, 1.0]]), noise=tensor([[[1.0], [9.0]]])
    )
    pieces.measurements[0, 1] = torch.nan
    steps = _simulated(structure, truth, pieces, pieces.draws([0], 4)).diff(dim=1)[..., 0]
    assert steps.isnan().sum() == 2
    loud = tensor([0.3, 0.7 * 0.3 + 0.3 * 0.9])
    torch.testing.assert_close(
        steps[1:].square().mean(0), 1 + 8 * loud + 2 * 0.1, rtol=0, atol=0.5
    )  # 4 standard errors
