"""Tasks give the same result in one batch, in chunks, and in two processes."""

import json

import pytest
import torch
from omegaconf import OmegaConf

from hybridfilt.experiments.cli.runner import quiet
from hybridfilt.experiments.job import Context


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture
def context(tmp_path):
    config = OmegaConf.create({"seed": 3, "chunk_size": None, "resume": False, "trainer": {"accelerator": "cpu"}})
    with quiet():
        yield Context(config, tmp_path, [], torch.device("cpu"))


def test_chunks_and_a_lack_of_memory_do_not_change_the_result(run_command, toy_study, toy):
    whole = metrics(run_command(*toy_study))
    assert metrics(run_command(*toy_study, "chunk_size=3")) == whole
    assert metrics(run_command(*toy_study, "fault=memory")) == whole
    assert toy.calls == [[0, 1, 2, 3, 4], [0, 1, 2], [3, 4], [0, 1], [2], [3, 4]]


def test_a_task_can_differentiate(context):
    def slope(indices, device):
        return {"slope": torch.func.vmap(torch.func.grad(torch.square))(indices.double())}

    def backward(indices, device):
        with torch.enable_grad():
            point = indices.double().requires_grad_()
            return {"slope": torch.autograd.grad(point.square().sum(), point)[0]}

    results = context.run_tasks({"slope": slope, "backward": backward}, 3)
    assert [result.values["slope"].tolist() for result in results.values()] == [[0, 2, 4]] * 2


def test_a_value_without_the_run_axis_is_refused(context):
    with pytest.raises(ValueError, match="first axis"):
        context.run_tasks({"mean": lambda indices, device: {"mean": indices.double().mean()}}, 3)


def test_keyed_generators_are_repeatable_and_distinct(context):
    draws = [float(torch.rand((), generator=context.new_generator("noise", run))) for run in (0, 1, 0)]
    assert draws[0] == draws[2] != draws[1]


def test_two_processes_give_the_result_of_one(console, run_command, toy_data, tmp_path):
    one = run_command(*toy_data, "epochs=2")
    result = console(*toy_data, "epochs=2", "fault=warning", "trainer.devices=2", "trainer.strategy=ddp")
    assert (result.returncode, result.stderr) == (0, "hybridfilt: Warning: The last track was lost.\n")
    assert result.stdout.count("were read") == result.stdout.count("Report:") == 1
    [two] = tmp_path.glob("outputs/*/*")
    assert metrics(two)["processes"]["last_rank"] == 1
    assert metrics(two)["centre"] == pytest.approx(metrics(one)["centre"], rel=1e-6)


@pytest.mark.slow
def test_a_mistake_in_the_second_process_gets_one_line(refusal, toy_study):
    assert refusal(*toy_study, "trainer.devices=2", "fault=last_run") == "hybridfilt: The last run is wrong; mend it."
    assert not torch.distributed.is_initialized()
