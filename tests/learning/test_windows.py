"""Truncated backpropagation over windows."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridfilt as hf
from hybridfilt.learning.training.windows import Rows, Windows
from tests.filters.test_contract import moving_model
from tests.filters.zoo import close, hybrid


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.integers(1, 7), st.integers(0, 3), st.integers(0, 3))
@torch.no_grad()
def test_the_windows_add_up_to_the_whole_tracks(lengths, window, horizon, warm_up):
    values = torch.rand(sum(lengths), 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    measurements, dt, control = values[:, :2].masked_fill(values[:, :2] < 0.15, torch.nan), values[:, 2], values[:, 3:]
    estimator, expected = hf.CubatureFilter(hybrid(moving_model())), torch.zeros(4, dtype=torch.float64)
    for seen, steps, inputs in zip(*(part.split(lengths) for part in (measurements, dt, control)), strict=True):
        for ahead in range(1, horizon + 1):
            forecast = estimator(seen, dt=steps, control=inputs, horizon=ahead).forecast
            errors = (forecast[:-ahead, :2] - seen[ahead:])[warm_up:]
            expected[:2] += torch.stack([errors.square().nansum(), errors.isfinite().sum()])
        expected[2] += estimator(seen, dt=steps, control=inputs).log_likelihood[warm_up:].sum()
        expected[3] += seen[warm_up:].isfinite().sum()

    windows, found = (
        Windows(
            Rows(measurements, dt, control, torch.tensor(lengths)),
            window,
            horizon,
            warm_up,
            estimator.initial_belief(1),
        ),
        0,
    )
    everything = torch.ones(len(dt), dtype=torch.bool)
    for turn in windows.in_turns(windows.holding(everything), exact=True):
        sums, ends = windows(estimator, turn, everything)
        windows.hand_on(turn, ends)
        found += torch.stack(sums)
    close(found, expected)
