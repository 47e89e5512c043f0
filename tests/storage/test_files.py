"""The model format."""

import collections
import json
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import hybridfilt as hf
from hybridfilt.storage import classes, container
from tests.filters import zoo
from tests.filters.test_contract import inputs, moving_model

FIXTURE = Path(__file__).with_name("version_1.safetensors")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


class Spring(nn.Module):
    def __init__(self, stiffness=(0.0, 0.0)):
        super().__init__()
        self.stiffness = nn.Parameter(torch.tensor(stiffness))

    def forward(self, state):
        return state - self.stiffness * state.flip(-1)


def first(state):
    return state[..., :1]


def users_parts(original):
    """The functions of a module from the zoo, by path."""
    found = {}
    for prefix, module in original.named_modules():
        if isinstance(module, zoo.Advance):
            found[prefix] = zoo.Advance(moving_model().dynamics)
        if isinstance(module, hf.HybridDynamics) and not isinstance(module.encoder, nn.Module):
            found[f"{prefix}.encoder"] = module.encoder
    return found


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("build", zoo.ALL.values(), ids=zoo.ALL)
def test_a_saved_stream_resumes_with_identical_results(build, dtype, path):
    (measurements, given), estimator = inputs(), build(moving_model()).to(dtype)
    early, late = ({key: value[:, rows] for key, value in given.items()} for rows in (slice(3), slice(3, None)))
    state = estimator(measurements[:, :3], **early).state
    hf.save(estimator, path, state)
    loaded, resumed = hf.load_stream(path, users_parts(estimator))
    expected, actual = (
        estimator(measurements[:, 3:], state=state, **late),
        loaded(measurements[:, 3:], state=resumed, **late),
    )
    for field in ("mean", "covariance", "log_likelihood"):
        torch.testing.assert_close(getattr(actual, field), getattr(expected, field), rtol=0, atol=0)


def test_our_classes_have_names_of_their_own():
    kinds = [kind for package in classes.PACKAGES for kind in classes.classes_in(package)]
    assert [name for name, count in collections.Counter(kind.__name__ for kind in kinds).items() if count > 1] == []
    public = [getattr(hf, name) for name in hf.__all__]
    assert {kind for kind in public if isinstance(kind, type) and issubclass(kind, nn.Module)} <= set(kinds)


def layered():
    network = nn.Sequential(nn.Linear(5, 3), nn.LayerNorm(3), nn.LeakyReLU(0.3), nn.Linear(3, 4, bias=False))
    return hf.HybridDynamics(hf.DampedMotion(2, [0.1, 0.2], nn.Parameter(torch.tensor(0.4))), network, gates=True)


PARTS = {
    "layers": layered,
    "learnable": lambda: hf.make_learnable(layered(), "physics.noise", "physics.damping"),
    "frozen": lambda: hf.freeze(layered()),
    "turn": lambda: hf.CoordinatedTurn(0.1, 0.2),
    "acceleration": lambda: hf.ConstantAcceleration(1, 0.1, control_matrix=[[2.0]]),
    "autoregressive": lambda: hf.Autoregressive([0.5, 0.2], 0.1, names=["level"]),
    "linear": lambda: hf.LinearDynamics(torch.rand(2, 2).T, 0.1, offset=[1, 2], noise_gain=[[1], [2]], angles=["x1"]),
}


@pytest.mark.parametrize("build", PARTS.values(), ids=PARTS)
def test_dynamics_load_without_help_and_save_to_the_same_bytes(build, path):
    original = build()
    hf.save(original, path, metadata={"dt": 0.1, "unit": "µm"})
    content, random = path.read_bytes(), torch.get_rng_state()
    loaded = hf.load_dynamics(path)
    assert torch.equal(random, torch.get_rng_state())
    state, step = torch.rand(3, original.state_size).double(), (torch.tensor([0.3]).double(), torch.ones(1).double())
    assert torch.equal(loaded.advance(state, *step), original.advance(state, *step))
    assert torch.equal(loaded.covariance(*step), original.covariance(*step))
    assert (loaded.names, loaded.angles) == (original.names, original.angles)
    hf.save(loaded, path, metadata=hf.load_metadata(path))
    assert path.read_bytes() == content


def test_what_was_shared_stays_shared(path):
    noise = nn.Parameter(torch.tensor(0.3))
    hf.save(hf.noise_bank(hf.KalmanFilter(moving_model(noise, noise))), path)
    bank = hf.load(path)
    assert bank.members[0].model is bank.members[4].model
    assert len(list(bank.parameters())) == 1
    assert hf.load_dynamics(path).noise == noise


def test_the_users_parts_are_asked_for_by_name_and_get_their_weights(path):
    hf.save(hf.Model(Spring((0.1, 0.2)), first, ([0.0, 1.0], 1.0), process_noise=0.1, sensor_noise=0.1), path)
    model = hf.load(path, {"Spring": Spring(), "first": first})
    zoo.close(model.dynamics(torch.ones(2).double()), [0.9, 0.8], 1e-7)
    zoo.close(hf.load_dynamics(path, {"dynamics.function": Spring()}).function.stiffness, [0.1, 0.2], 1e-7)
    for parts, message in [
        (None, r"your own Spring.*parts=\{'Spring': ..., 'first': ...\}"),
        ({"Spring": Spring, "first": first}, r"must be a module, such as Spring\(...\)"),
        ({"Spring": Spring((1.0,)), "first": first}, r"stiffness is \(1,\), not \(2,\)"),
        ({"Spring": nn.Identity(), "first": first}, "only one of the two has stiffness"),
        ([Spring()], "parts is a dict"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            hf.load(path, parts)


def online_bank():
    network = hf.MLP(3, 2, 2, activation="tanh", skip=True, generator=torch.Generator().manual_seed(0))
    physics, rest = hf.ConstantVelocity(1, 0.2), (hf.PositionSensor(1, 0.1), ([0.0, 1.0], 1.0))
    learner = hf.APBM(hf.Model(hf.HybridDynamics(physics, network), *rest), adaptation=hf.Huber())
    return hf.IMM([hf.KalmanFilter(hf.Model(physics, *rest)), learner], modes=["physics", "hybrid"])


def test_the_dynamics_of_a_stream_have_the_weights_that_it_learned(path):
    learner = online_bank().members[1]
    measurements, point = torch.arange(10.0).view(2, 5, 1) ** 2, (torch.ones(2).double(), 1.0, torch.ones(1).double())
    state = learner(measurements, control=[1.0]).state
    for estimator in (learner, hf.IMM([learner])):
        hf.save(estimator, path, estimator(measurements, control=[1.0]).state)
        zoo.close(hf.load_dynamics(path, track=1)(*point), learner.learned(state, 1)(*point))
    hf.save(online_bank(), path)
    assert isinstance(hf.load_dynamics(path), hf.HybridDynamics)
    assert isinstance(hf.load_dynamics(path, mode="physics"), hf.ConstantVelocity)
    with pytest.raises(hf.InputError, match="one of physics, hybrid"):
        hf.load_dynamics(path, mode="hybird")
    with pytest.raises(hf.InputError, match="holds no stream"):
        hf.load_stream(path)
    with pytest.raises(hf.InputError, match="not this filter's"):
        hf.save(online_bank(), path, state)


def test_a_version_1_file_still_resumes():
    """The fixture is `online_bank` after the measurements 1, 2 and 4 under a control of 1. Never write it again."""
    bank, state = hf.load_stream(FIXTURE)
    expected = online_bank()([[1.0], [2.0], [4.0], [7.0]], control=[1.0])
    zoo.close(bank.step([7.0], state, control=[1.0]).mean, expected.mean[-1])
    assert hf.load_metadata(FIXTURE) == {"dt": 1.0}


def test_a_version_1_tracker_still_resumes():
    """The file is an `ap_apbm` fit, after a stream of 60 rows, with its next result. Never write it again."""
    file = FIXTURE.with_name("version_1_tracker.safetensors")
    (tracker, state), then = hf.load_stream(file), hf.load_metadata(file)
    result = tracker([then["measurement"]], dt=then["dt"], state=state, horizon=2)
    for field in ("mean", "forecast_measurement", "forecast_std"):
        assert getattr(result, field)[0].tolist() == pytest.approx(then[field])


def test_a_stream_from_before_a_field_of_the_belief_existed_resumes(path):
    learner = online_bank().members[1]
    state = learner.step([1.0], control=[1.0]).state
    hf.save(learner, path, state)
    document, tensors = container.read(path)
    del document["state"]["belief"]["dict"][2:]
    container.write(path, document, tensors)
    resumed = hf.load_stream(path)[1]
    zoo.close(*(learner.step([2.0], each, control=[1.0]).mean for each in (resumed, state)))


def test_no_changed_or_cut_byte_goes_unnoticed(path):
    content = FIXTURE.read_bytes()
    for place in range(0, len(content), 97):
        for broken in (content[:place], content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]):
            path.write_bytes(broken)
            with pytest.raises(hf.InputError, match=r"damaged|newer"):
                hf.load(path)


def test_newer_and_foreign_files_are_told_apart(path, monkeypatch):
    def refused(message):
        with pytest.raises(hf.InputError, match=message):
            hf.load(path)

    refused("cannot read")
    torch.save({"weight": torch.ones(1)}, path)
    refused("not a hybridfilt model")
    safetensors.torch.save_file({"weight": torch.ones(1)}, path)
    refused("not a hybridfilt model")
    for old, new in [('"Huber"', '"this.Zen"'), ('"confidence"', '"later_option"')]:
        document, tensors = container.read(FIXTURE)
        container.write(path, json.loads(json.dumps(document).replace(old, new)), tensors)
        refused(f"{new[1:-1]}, which this release lacks.*upgrade")
    assert "this" not in sys.modules
    with monkeypatch.context() as patch:
        patch.setattr(container, "VERSION", container.VERSION + 1)
        hf.save(hf.Huber(), path)
    refused("format version 2.*upgrade")


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    hf.save(hf.Huber(0.9), path)
    monkeypatch.setattr(container.os, "fsync", full)
    with pytest.raises(hf.InputError, match="No space left"):
        hf.save(hf.Huber(0.5), path)
    assert hf.load(path).confidence == 0.9
    assert list(path.parent.iterdir()) == [path]


def test_loading_imports_neither_lightning_nor_hydra():
    code = f"import sys, hybridfilt; hybridfilt.load_dynamics({str(FIXTURE)!r}); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in modules
    assert not {"lightning", "hydra", "omegaconf", "matplotlib"} & set(modules)
