"""What a filter is given: each form is taken rightly or refused, and none is guessed from a shape."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import close, unit_model

ROWS, GAP = np.array([[1.0], [-999.0], [3.0]]), [2 / 3, 2 / 3, 26 / 11]  # by hand, without the second row
MASKED = np.ma.masked_equal(ROWS, -999)
WITH_A_GAP = {
    "masked array": MASKED,
    "masked integers": MASKED.astype(int),
    "list of masked rows": list(MASKED),
    "masked constant": [[1.0], [np.ma.masked], [3.0]],
    "table": pd.DataFrame({"y": [1.0, math.nan, 3.0]}),
    "table with its own missing value": pd.DataFrame({"y": [1, pd.NA, 3]}, dtype="Int64"),
    "column": pd.Series([1.0, None, 3.0], index=[7, 8, 9]),
    "reversed view": np.array([[3.0], [math.nan], [1.0]])[::-1],
}


def plane():
    return hf.KalmanFilter(hf.Model(hf.ConstantVelocity(2, 0.1), hf.PositionSensor(2, 1.0), ([0, 0, 1, 0], 1.0)))


@pytest.mark.parametrize("rows", WITH_A_GAP.values(), ids=WITH_A_GAP)
def test_what_is_marked_as_missing_is_missing(rows):
    close(hf.KalmanFilter(unit_model())(rows).mean[:, 0], GAP)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("as_batch", [False, True])
def test_a_stream_heeds_a_mask(compiled, as_batch):
    estimator, state = hf.KalmanFilter(unit_model()), None
    estimator = estimator.compile() if compiled else estimator
    for row, expected in zip(MASKED, GAP, strict=True):
        result = estimator.step([row] if as_batch else row, state)
        state = result.state
        close(result.mean, expected)


def test_columns_are_taken_by_name_and_a_mixed_up_table_is_refused():
    rows = np.array([[1.0, 5.0], [2.0, 6.0]])
    expected, swapped = plane()(rows).mean, pd.DataFrame({"y": rows[:, 1], "x": rows[:, 0]})
    close(plane()(swapped).mean, expected)
    close(plane()([swapped, swapped]).mean, expected)
    close(plane().step(swapped.iloc[0]).mean, expected[0])
    close(plane()(pd.DataFrame(rows, columns=["east", "north"])).mean, expected)
    with pytest.raises(hf.InputError, match="the sensor measures x, y"):
        plane()(pd.DataFrame(rows, columns=["t", "x"]))


def test_a_column_of_steps_or_of_inputs_has_one_for_each_row():
    estimator = hf.KalmanFilter(unit_model(control_matrix=[[1.0]]))
    result = estimator([[math.nan]] * 3, dt=pd.Series([1.0, 0.0, 1.0]), control=pd.Series([1.0, 2.0, 4.0]))
    close(result.mean[:, 0], [1.0, 1.0, 5.0])


def test_a_table_of_steps_has_one_for_each_row_even_with_as_many_tracks():
    estimator = hf.KalmanFilter(unit_model(offset=[1.0]))
    result = estimator(np.full((3, 3, 1), math.nan), dt=pd.DataFrame({"dt": [1.0, 0.0, 1.0]}))
    close(result.mean[..., 0], [1.0, 1.0, 2.0])


SECONDS = np.array([1, 2], dtype="timedelta64[s]")
DURATIONS = [SECONDS, SECONDS[0], list(SECONDS), pd.Series(SECONDS), pd.Timedelta(1, "s"), datetime.timedelta(1)]


@pytest.mark.parametrize("dt", [*DURATIONS, np.array(["2020-01-01", "2020-01-02"], dtype="datetime64[ns]")])
def test_a_duration_is_refused_as_its_unit_is_unknown(dt):
    with pytest.raises(hf.InputError, match="dates or durations"):
        plane()(np.zeros((2, 2)), dt=dt)
    with pytest.raises(hf.InputError, match="dates or durations"):
        plane()(np.zeros((2, 2)), horizon=1, horizon_dt=dt)


@pytest.mark.parametrize("rows", [np.ones((2, 2), complex), [["1", "2"]], [None], np.ones(2), [[1, 2], [3]]])
def test_what_is_no_table_of_real_numbers_is_refused(rows):
    with pytest.raises(hf.InputError, match="measurements"):
        plane()(rows)


def test_a_step_back_in_time_is_refused_in_any_type_by_every_verb():
    estimator, compiled = plane(), plane().compile()
    state = compiled.step([0.0, 0.0], compiled.step([0.0, 0.0]).state).state
    verbs = [
        lambda dt: estimator([[0.0, 0.0]], dt=dt),
        lambda dt: estimator.smooth([[0.0, 0.0]], dt=dt),
        lambda dt: estimator.step([0.0, 0.0], dt=dt),
        lambda dt: compiled.step([0.0, 0.0], state, dt=dt),
        lambda dt: estimator.predict(dt=dt),
        lambda dt: estimator.forecast(None, 1, dt=dt),
        lambda dt: estimator.model.simulate(1, dt=dt),
        lambda dt: hf.FixedLagSmoother(estimator, 1).step([0.0, 0.0], dt=dt),
    ]
    for dt in (-1, -1.0, np.int64(-1), np.float32(-1), torch.tensor(-1.0), [-1.0], np.array([math.nan]), math.inf):
        for verb in verbs:
            with pytest.raises(hf.InputError, match=r"dt .*negative"):
                verb(dt)


def test_a_flat_control_as_long_as_the_track_is_not_guessed():
    with pytest.raises(hf.InputError, match=r"\(time, 1\)"), pytest.warns(hf.FilterWarning):
        hf.KalmanFilter(unit_model(control_matrix=[[1.0]]))(ROWS, control=[1.0, 2.0, 3.0])
    own = hf.Model(lambda x, control: x + control[..., :1], lambda x: x, ([0], 1), process_noise=1, sensor_noise=1)
    with pytest.warns(hf.FilterWarning, match="held over all 3 steps"):
        hf.CubatureFilter(own)(ROWS, control=[1.0, 2.0, 3.0])


def test_a_third_axis_of_a_setting_is_not_taken_for_time():
    with pytest.raises(hf.InputError, match="3 tracks, but the batch has 1; for one value a row"):
        hf.KalmanFilter(unit_model(sensor_noise=np.ones((3, 1, 1))))(ROWS)


def test_a_state_of_another_filter_is_refused():
    own, model = plane().step([0.0, 0.0]).state, plane().model
    others = [hf.KalmanFilter(unit_model()), hf.DiffuseKalmanFilter(model), hf.noise_bank(plane())]
    for state in (*(other.initial_state() for other in others), hf.FixedLagSmoother(plane(), 1).step([0, 0]).state):
        with pytest.raises(hf.InputError, match="another kind of filter or model"):
            plane().forecast(state, 1)
    with pytest.raises(hf.InputError, match=r"move it with state\.to"):
        plane().float().predict(own)
    with pytest.raises(hf.InputError, match="initial_state"):
        hf.State(torch.zeros(4), torch.eye(4))


def test_a_control_matrix_and_a_selector_each_read_their_part_of_the_control():
    members = [hf.KalmanFilter(unit_model(control_matrix=[[2.0]])) for _ in range(2)]
    switching = hf.Transitions([np.eye(2), np.eye(2)[::-1]], [1.0, 0.0], selector=1)
    result = hf.IMM(members, switching)([[math.nan]] * 2, control=[[1.0, 0.0], [3.0, 1.0]])
    close(result.mean[:, 0], [2.0, 8.0])
    close(result.mode_probabilities, np.eye(2))
