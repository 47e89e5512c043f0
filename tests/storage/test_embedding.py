"""Loaded dynamics in other people's programs."""

import subprocess
import sys

import pytest
import torch

import hybridfilt as hf
from hybridfilt.models.networks.motion import AsAcceleration
from hybridfilt.models.networks.scaling import Standardized
from tests.filters.zoo import close


@pytest.fixture
def dynamics(tmp_path):
    """The kind that training saves."""
    physics = hf.Ballistic(2, 0.1, [0.0, -9.8], drag=0.2, floor=[0.0, 0.5])
    coding = {"encoder": Standardized([0.5] * 5, [2.0] * 5), "decoder": AsAcceleration(3.0, 1.0)}
    hf.save(hf.HybridDynamics(physics, hf.MLP(5, 8, 2, activation="tanh"), **coding), tmp_path / "model")
    return hf.load_dynamics(tmp_path / "model")


def arguments(batch):
    values = torch.rand(batch, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return values[:, :4].contiguous(), values[:, 4] / 3, values[:, 5:].contiguous()


def test_they_compose_with_autograd_func_compile_and_state_dict(dynamics):
    state, dt, control = arguments(6)
    expected = dynamics(state, dt, control)
    assert torch.autograd.gradcheck(dynamics, (state.clone().requires_grad_(), dt, control.clone().requires_grad_()))
    close(torch.func.vmap(dynamics)(state, dt, control), expected)
    close(torch.compile(dynamics, fullgraph=True, backend="eager")(state, dt, control), expected)
    weights = {name: value.clone() for name, value in dynamics.state_dict().items()}
    dynamics.network.weights.data.zero_()
    dynamics.physics.gravity.zero_()
    close(torch.func.functional_call(dynamics, weights, (state, dt, control)), expected)
    dynamics.load_state_dict(weights)
    close(dynamics(state, dt, control), expected)


def test_onnxruntime_gives_the_same_numbers(dynamics, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    hf.export(dynamics, tmp_path / "step.onnx", inputs=1)
    session = onnxruntime.InferenceSession(tmp_path / "step.onnx", providers=["CPUExecutionProvider"])
    for batch in (1, 20):
        feed = dict(zip(("state", "dt", "control"), (value.numpy() for value in arguments(batch)), strict=True))
        close(dynamics(*arguments(batch)), session.run(["next_state"], feed)[0], 1e-12)


@pytest.mark.slow
def test_an_exported_program_runs_without_hybridfilt(dynamics, tmp_path):
    hf.export(dynamics, tmp_path / "step.pt2", inputs=1)
    torch.save((arguments(3), dynamics(*arguments(3)).detach()), tmp_path / "case")
    code = (
        "import sys; sys.modules['hybridfilt'] = None; import torch; given, expected = torch.load('case');"
        "torch.testing.assert_close(torch.export.load('step.pt2').module()(*given), expected, rtol=0, atol=1e-12)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_mistakes_in_an_export_are_named(dynamics, tmp_path):
    with pytest.raises(hf.InputError, match="need a control with 1 components; got 0"):
        hf.export(dynamics, tmp_path / "step.pt2")
    with pytest.raises(hf.InputError, match=r"\.onnx or \.pt2"):
        hf.export(dynamics, tmp_path / "step.bin", inputs=1)


def test_affine_physics_with_a_memory_exports_for_any_batch(tmp_path):
    physics = hf.Model(hf.DampedMotion(1, 1.0, 0.3), hf.PositionSensor(1, 0.1), ([0.0, 0.0], 1.0))
    dynamics, (state, dt, _) = hf.recurrent(physics, hf.GRU(2, 2, 2)).dynamics, arguments(4)
    hf.export(dynamics, tmp_path / "step.pt2")
    close(torch.export.load(tmp_path / "step.pt2").module()(state, dt), dynamics(state, dt), 1e-12)
