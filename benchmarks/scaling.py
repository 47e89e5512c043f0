"""``scripts/benchmark --scaling``: how time and memory grow with tracks, steps and weights.

The time is that of the default path. The memory is that of the eager loop, whose tensors can be counted.
"""

import timeit
from functools import partial

import torch

import hybridfilt as hf
from benchmarks.cases.kalman import problem
from hybridfilt.core.memory import peak_bytes


@torch.no_grad()
def scaling(device: torch.device) -> None:
    print(f"{'filter':14}{'tracks':>9}{'steps':>11}{'weights':>9}{'seconds':>10}{'peak MB':>10}")
    for tracks, steps in (
        (100, 100),
        (1_000, 100),
        (10_000, 100),
        (100_000, 100),
        (1, 10_000),
        (1, 100_000),
        (1, 1_000_000),
    ):
        model = problem(tracks, 1, device)[0]
        _row(hf.KalmanFilter(model), _noise(tracks, steps, device), 0)
    for kind, widths in ((hf.APBM, (8, 32, 128)), (hf.LowRankAPBM, (128, 1_280, 12_800))):
        for width in widths:
            network = hf.MLP(4, width, 4, spread=0.01, generator=torch.Generator().manual_seed(0))
            model = problem(1, 1, device, shared=True)[0]
            hybrid = hf.Model(hf.HybridDynamics(model.dynamics, network), model.sensor, model.prior)
            _row(kind(hybrid), _noise(1, 20, device), len(network.weights))


def _noise(tracks: int, steps: int, device: torch.device) -> torch.Tensor:
    return torch.randn(tracks, steps, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64).to(device)


def _row(estimator: hf.Filter, measurements: torch.Tensor, weights: int) -> None:
    work, (tracks, steps, _) = partial(estimator, measurements), measurements.shape
    peak, seconds = peak_bytes(work), min(timeit.repeat(lambda: float(work().mean[0, -1, 0]), number=1, repeat=3))
    print(
        f"{type(estimator).__name__:14}{tracks:9,}{steps:11,}{weights:9,}{seconds:10.3f}{peak / 1e6:10.1f}", flush=True
    )
