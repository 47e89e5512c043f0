"""The field of Kadochnikova and Kadirkamanathan's study, beside the StochasticForceInference package (SFI).

Both get the true splines, and neither is told the motion. That leaves both unsure of the force's scale, so the error is
also given at the best one. SFI has one mode, and finds the force averaged over agents that respond and that do not.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from benchmarks.harness import OURS, Case, Entry
from benchmarks.peers import jax64
from hybridfilt.data.scenarios.field import Agents, paper_agents, paper_field
from hybridfilt.learning.field.fit import fit_field
from hybridfilt.learning.field.study.methods import empty_splines
from hybridfilt.learning.field.study.scores import field_of, force_errors, map_points

RUNS = 3


def _ours(runs: Sequence[Agents], device: torch.device) -> Entry:
    def one(agents: Agents) -> torch.Tensor:
        fit = fit_field(agents.measurements, modes=["responsive", "diffusing"], splines=empty_splines(), device=device)
        return fit.field.coefficients.flatten()

    return Entry(lambda: (torch.stack([one(agents) for agents in runs]),))


def _sfi(runs: Sequence[Agents], infer: Callable[[Any, Any], None]) -> Entry:
    jax = jax64()
    import SFI
    from SFI.statefunc import make_basis

    jnp, truth = jax.numpy, paper_field()
    spacing = float(truth.spacing)
    centres = float(truth.origin[0]) + spacing * np.arange(4)

    def features(x: Any, *, v: Any) -> Any:
        offsets = (x[:, None] - centres) / spacing
        outer, inner = jnp.maximum(2 - jnp.abs(offsets), 0), jnp.maximum(1 - jnp.abs(offsets), 0)
        values, slopes = (outer**3 - 4 * inner**3) / 6, jnp.sign(offsets) * (4 * inner**2 - outer**2) / (2 * spacing)
        gradients = jnp.stack([jnp.outer(slopes[0], values[1]).ravel(), jnp.outer(values[0], slopes[1]).ravel()])
        return jnp.concatenate([100 * gradients, v[:, None]], 1)  # in like sizes, for its pseudo-inverse

    basis = make_basis(features, dim=2, rank=1, n_features=17, needs_v=True)

    def one(agents: Agents) -> np.ndarray:
        positions = agents.measurements.transpose(0, 1).numpy()
        tracks = SFI.TrajectoryCollection.from_arrays(
            X=np.nan_to_num(positions), dt=1.0, mask=np.isfinite(positions).all(-1)
        )
        inference = SFI.UnderdampedLangevinInference(tracks)
        inference.compute_diffusion_constant()
        infer(inference, basis)
        return 100 * np.asarray(inference.force_coefficients_full)[:16]

    return Entry(lambda: (np.stack([one(agents) for agents in runs]),))


def _check(answers: Mapping[str, Sequence[Any]]) -> str:
    notes = []
    for name, (coefficients,) in answers.items():
        forces = field_of(torch.tensor(coefficients)).gradient(map_points().unsqueeze(2))
        error, slope = force_errors(forces)
        size = error.square() + 2 * slope - 1  # of the estimate, squared, over that of the truth
        scaled = (1 - slope.square() / size).sqrt()
        if name == OURS and not scaled.mean() < 0.1:
            raise AssertionError(f"our error of the force is {scaled.mean():.3f} even at the best scale")
        notes.append(f"{name} {error.mean():.3f} ({scaled.mean():.3f})")
    return f"Relative error of the force (and at the best scale): {', '.join(notes)}."


def _case(device: torch.device) -> Case:
    runs = [paper_agents(torch.Generator().manual_seed(seed)) for seed in range(RUNS)]
    entries = {
        OURS: _ours(runs, device),
        "sfi": _sfi(runs, lambda inference, basis: inference.infer_force(basis)),
        "sfi_linear": _sfi(runs, lambda inference, basis: inference.infer_force_linear(basis)),
    }
    rows = sum(int(agents.lengths.sum()) for agents in runs)
    return Case(
        f"a field of 16 splines from 100 switching agents of 100 steps, {RUNS} runs", entries, rows, check=_check
    )


CASES = {"field": _case}
