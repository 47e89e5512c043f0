import json

import numpy as np
import pytest

from hybridfilt.experiments.report import plots


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_apbm_learns_the_long_memory(run_command):
    folder = run_command("experiment=ar3", "runs=6", "steps=300")
    found = metrics_of(folder)
    errors = {name: values["rmse_median"] for name, values in found.items()}
    gain = 1 - min(errors[name] for name in ("apbm", "ag_apbm", "ap_apbm")) / errors["physics_tuned"]
    assert f"error {gain:.1%} lower than the physics with tuned noise" in (folder / "report.html").read_text()
    assert errors["true_model"] < min(errors["ag_apbm"], errors["ap_apbm"])
    assert max(errors["ag_apbm"], errors["ap_apbm"], errors["physics_tuned"]) < 0.8 * errors["physics"]
    assert found["ap_apbm"]["kilobytes_per_run"] < found["ag_apbm"]["kilobytes_per_run"]


@pytest.mark.slow
def test_delayed_control_gives_the_same_in_chunks_and_loses_no_run(run_command):
    arguments = ("experiment=delayed_control", "runs=4", "steps=60", "method.lags=2")
    whole = metrics_of(run_command(*arguments))
    chunked = metrics_of(run_command(*arguments, "chunk_size=3", "methods=[ap_apbm]"))
    assert {"physics", "physics_tuned", "apbm", "ag_apbm", "ap_apbm", "neural", "true_model"} <= set(whole)
    assert not any(values["lost_runs"] for values in whole.values())
    assert whole["true_model"]["rmse_median"] < whole["ap_apbm"]["rmse_median"] < whole["physics"]["rmse_median"]
    assert chunked["ap_apbm"]["rmse_median"] == pytest.approx(whole["ap_apbm"]["rmse_median"], rel=1e-4)


def test_the_median_of_two_runs_is_their_mean(run_command, monkeypatch):
    drawn, boxes = {}, plots.boxes
    monkeypatch.setattr(plots, "boxes", lambda axes, samples: (drawn.update(samples), boxes(axes, samples)))
    found = metrics_of(run_command("experiment=ar3", "runs=2", "steps=20", "methods=[true_model]"))
    assert found["physics"]["rmse_median"] == pytest.approx(float(drawn["physics"].mean()))


def test_the_banks_cut_the_error_under_heavy_noise(run_command):
    metrics = metrics_of(run_command("experiment=noisy_sensor", "levels=[100]", "long_steps=50"))
    found = {name: values["reduction_100"] for name, values in metrics.items()}
    assert metrics["mafimme"]["reduction_long"] > metrics["robust"]["reduction_long"] == 0
    assert found["known_noise"] > found["noise_bank"] >= 52
    assert found["mafimme"] >= max(41, *(found[name] - 1 for name in ("p_huber", "huber", "rma", "mahalanobis")))


def test_the_papers_factors_come_near_its_table(run_command):
    found = metrics_of(run_command("experiment=noisy_sensor", "factors=paper", "levels=[5]", "long_steps=0"))
    assert found["huber"]["reduction_5"] == pytest.approx(1.64, abs=2)  # the default factors give 4.2 and 5.5
    assert found["rma"]["reduction_5"] == pytest.approx(0.58, abs=1)


def test_a_key_that_no_chosen_method_uses_is_refused(refusal):
    assert "uses method.lags" in refusal("experiment=ar3", "runs=1", "steps=5", "methods=[apbm]", "method.lags=2")


def test_bursts_on_a_recording_and_an_objective_from_the_leading_part(run_command, tmp_path):
    time = np.arange(400.0)
    positions = np.sin(time / 30) + 0.01 * np.random.default_rng(0).normal(size=400)
    np.savetxt(tmp_path / "spot.txt", np.c_[time, positions])
    np.savetxt(tmp_path / "other.txt", np.c_[time, positions + (time >= 200)])
    folders = [run_command(name, "experiment=noisy_sensor", "bursts.size=10.0") for name in ("spot.txt", "other.txt")]
    found, other = map(metrics_of, folders)
    objectives = [json.loads((folder / "run.json").read_text())["objective"] for folder in folders]
    assert objectives[0] == pytest.approx(objectives[1])
    assert found["mafimme"]["error_bursts"] != pytest.approx(other["mafimme"]["error_bursts"])
    assert (
        found["physics_tuned"]["error_clean"]
        < found["noise_bank"]["error_bursts"]
        < found["physics_tuned"]["error_bursts"]
    )


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(run_command):
    arguments = ("experiment=ar3", "runs=3", "steps=30")
    one, two = (
        metrics_of(run_command(*arguments, *more)) for more in ((), ("trainer.devices=2", "trainer.strategy=ddp"))
    )
    for name in one:
        assert two[name]["rmse_median"] == pytest.approx(one[name]["rmse_median"], rel=1e-9)
