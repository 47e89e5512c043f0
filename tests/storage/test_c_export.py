"""A filter's step as C: compiled with strict warnings, and compared with the filter itself."""

import io
import math
import shutil
import subprocess

import numpy as np
import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import GAUSSIAN, close, hybrid, unit_model

MAIN = r"""
#include <stdio.h>
#define MY_STEP_DECLARATIONS_ONLY
#include "my-step.c"

int main(void) {
    my_step_state state;
    my_step_estimate estimate;
    double row[4];
    my_step_start(&state);
    while (scanf("%lf %lf %lf %lf", row, row + 1, row + 2, row + 3) == 4) {
        REAL measurement[MY_STEP_MEASURED] = {row[0], row[1]}, control[MY_STEP_INPUTS] = {row[3]};
        my_step_update(&state, measurement, row[2], control, &estimate);
        for (int i = 0; i < MY_STEP_COMPONENTS; i++) printf("%.17g ", estimate.mean[i]);
        printf("%.17g %.17g %d\n", estimate.covariance[2], estimate.log_likelihood, estimate.failed);
    }
    return 0;
}
"""


def model(sensor):
    return hf.Model(hf.ConstantVelocity(2, 0.3, control_matrix=[[1.0], [0.5]]), sensor, ([9.0, 0.0, 1.0, 0.0], 1.0))


def learner(model):
    network = hf.MLP(5, 1, 4, activation="tanh", generator=torch.Generator().manual_seed(0))
    return hf.APBM(hf.Model(hf.HybridDynamics(model.dynamics, network), model.sensor, model.prior))


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize(
    ("build", "sensor", "real"),
    [
        (GAUSSIAN["huber"], hf.PositionSensor, "double"),
        (lambda model: hf.KalmanFilter(model).float(), hf.PositionSensor, "float"),
        (GAUSSIAN["noise_bank"], hf.PositionSensor, "double"),
        (lambda model: hf.CubatureFilter(hybrid(model, 1)), lambda _, noise: hf.RangeBearingSensor(noise), "double"),
        (learner, hf.PositionSensor, "double"),
    ],
)
@torch.no_grad()
def test_the_c_step_equals_the_filter(build, sensor, real, tmp_path):
    truth, generator = model(sensor(2, [0.5, 0.01])), torch.Generator().manual_seed(0)
    dt, control = torch.rand(20, generator=generator).double(), torch.randn(20, 1, generator=generator).double()
    measurements = truth.simulate(20, dt=dt, control=control, generator=generator).measurements
    measurements[3], measurements[5, 0], measurements[9, 1] = math.nan, math.nan, math.inf
    estimator = build(truth)
    hf.export(estimator, tmp_path / "my-step.c", inputs=1)
    (tmp_path / "main.c").write_text(MAIN)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", f"-DREAL={real}"]
    subprocess.run(["cc", *flags, "main.c", "my-step.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    rows = torch.column_stack([measurements, dt, control]).tolist()
    given = "\n".join(" ".join(map(repr, row)) for row in rows)
    printed = subprocess.run([tmp_path / "main"], input=given, text=True, capture_output=True, check=True).stdout
    with pytest.warns(hf.FilterWarning):
        result = estimator(measurements, dt=dt, control=control)
    expected = torch.column_stack([result.mean, result.covariance[:, 0, 2], result.log_likelihood, result.failed])
    close(torch.tensor(np.loadtxt(io.StringIO(printed))), expected, 1e-8 if real == "double" else 1e-3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (unit_model, "holds a filter"),
        (lambda: hf.ParticleFilter(unit_model()), "cannot be written as C"),
        (lambda: hf.KalmanFilter(unit_model(control_matrix=[[1.0]])), "needs a control"),
        (lambda: hf.KalmanFilter(unit_model(variance=[[[1.0]]] * 3)), "values for 3 tracks"),
    ],
)
def test_what_cannot_be_written_as_c_is_refused(make, cause, tmp_path):
    with pytest.raises(hf.InputError, match=cause):
        hf.export(make(), tmp_path / "step.c")
    assert not list(tmp_path.iterdir())
