"""Identify simulated drives with friction, and print the errors of their free simulations.

python -m benchmarks.drive
"""

import statistics

import torch

import hybridfilt as hf
from hybridfilt.data.scenarios import drive

ROWS, SEEDS = 12_000, range(20, 25)


def errors(seed: int) -> list[float]:
    """In mm, on a second record: of the linear model, and of the hybrid."""
    generator = torch.Generator().manual_seed(seed)
    training, test = drive.simulate(ROWS, generator), drive.simulate(ROWS, generator)
    trained = hf.train(training, physics=hf.state_space(2), loss="simulation", warm_up=50, held_out=0, seed=seed)
    return [1000 * hf.simulate(model, test).rmse for model in (trained.physics, trained.model)]


if __name__ == "__main__":
    for name, values in zip(("linear", "hybrid"), zip(*map(errors, SEEDS), strict=True), strict=True):
        print(f"{name}: median {statistics.median(values):.3g} mm of", ", ".join(f"{value:.3g}" for value in values))
