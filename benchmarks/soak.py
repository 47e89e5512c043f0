"""``scripts/benchmark --soak``: long streams must stay finite, positive definite and flat in memory."""

import resource
import time

import torch

import hybridfilt as hf
from hybridfilt.data.scenarios import ar3, noisy_sensor

_PIECE = 5_000
_SLACK_MB = 10


def soak(device: torch.device) -> bool:
    generator, variant = torch.Generator().manual_seed(0), ar3.VARIANTS["long_memory"]
    bank = hf.mafimme(hf.RobustFilter(noisy_sensor.model(), hf.Uncertainty(noisy_sensor.EFFECT, noisy_sensor.OF_STATE)))
    learner = hf.APBM(variant.model(hf.HybridDynamics(variant.physics(), hf.MLP(6, 5, 2, generator=generator), lags=3)))
    streams = {  # MAFIMME is compiled to save time; APBM runs as a newcomer would run it, eagerly and with autograd on
        "MAFIMME": (
            bank.compile(),
            noisy_sensor.simulate(1, 20_000, 100, generator)[0],
            1_000_000,
        ),
        "AP-APBM": (learner, variant.simulate(1, 20_000, generator), 100_000),
    }
    passed = True
    for name, (estimator, runs, steps) in streams.items():
        passed &= _stream(name, estimator.to(device), runs.measurements[0].to(device), steps)
    return passed


def _stream(name: str, estimator: hf.Filter, recording: torch.Tensor, steps: int) -> bool:
    """Step through the recording, again and again, and check every estimate."""
    state, least, failures, peaks, started = None, torch.inf, 0, [], time.perf_counter()
    for start in range(0, steps, _PIECE):
        covariances, flags = [], []
        for row in recording[start % len(recording) :][:_PIECE]:
            result = estimator.step(row, state)
            state = result.state
            covariances.append(result.covariance.detach())
            flags.append(result.failed)
        least = min(least, float(torch.linalg.eigvalsh(torch.stack(covariances).nan_to_num(-1.0)).min()))
        failures += int(torch.stack(flags).sum())
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    growth, seconds = peaks[-1] - peaks[len(peaks) // 10], time.perf_counter() - started
    passed = least > 0 and not failures and growth < _SLACK_MB
    print(
        f"{name}: {steps:,} steps in {seconds:.0f} s, {failures} failed, least eigenvalue {least:.3g}, "
        f"peak memory grew {growth:.1f} MB after the first tenth: {'passed' if passed else 'FAILED'}",
        flush=True,
    )
    return passed
