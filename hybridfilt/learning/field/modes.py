"""The modes of a cell: where their levels start, and what they may become. Units are steps and frames."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import Values, as_tensor, check_choice
from hybridfilt.learning.field.parameters import Range
from hybridfilt.learning.field.survey import Survey

KINDS = ("responsive", "diffusing", "stationary")
_QUIETEST, _LOUDEST, _RESTING = 1e-4, 1e4, 0.1  # variances: the least, the most, and the most of a stationary mode


def mode_names(kinds: Sequence[str]) -> tuple[str, ...]:
    """The kinds, checked; a second of one kind is numbered."""
    if isinstance(kinds, str) or not isinstance(kinds, Sequence):
        raise InputError(f"modes is a list of kinds, such as [{', '.join(KINDS)}]; got {kinds!r}")
    kinds = [check_choice(kind, "each of the modes", KINDS) for kind in kinds]
    if "responsive" not in kinds:
        raise InputError("one of the modes must be responsive, or no field could show")
    numbers = [kinds[: index + 1].count(kind) for index, kind in enumerate(kinds)]
    return tuple(kind if number == 1 else f"{kind}_{number}" for kind, number in zip(kinds, numbers, strict=True))


def given_levels(values: Values, name: str, shape: tuple[int, ...]) -> Tensor:
    """What the caller froze, as a tensor of ``shape`` with NaN for what is to be learned."""
    if isinstance(values, list | tuple):
        values = [torch.nan if value is None else value for value in values]
    levels = as_tensor(torch.nan if values is None else values, name).detach().cpu()
    if levels.shape not in ((), shape) or (levels <= 0).any() or levels.isinf().any():
        each = f", or a list of {shape[0]}, one for each mode, with None for those to learn" if shape else ""
        raise InputError(f"{name} must be a positive number{each}; got {levels.tolist()}")
    return levels.expand(shape)


def mode_levels(values: Values, name: str, own: Sequence[bool]) -> Tensor:
    """`given_levels` for each mode. Those that have their ``own`` motion take none."""
    levels, has_own = given_levels(values, name, (len(own),)), torch.tensor(own)
    if levels[has_own].isfinite().any() and (all(own) or np.ndim(values) > 0):
        raise InputError(f"a mode that has a motion of its own has its {name} there; leave {name} out, or None for it")
    return levels.masked_fill(has_own, torch.nan)


def first_levels(
    survey: Survey, kinds: Sequence[str], pools: int, given: dict[str, Tensor]
) -> tuple[dict[str, Tensor], dict[str, Range]]:
    """Two starting values and the range of each level. A ``given`` one is held at its value.

    EM keeps the order of speeds that it starts with. So the cells that follow the field are as fast as those that
    wander in one start, and are much faster in the other.
    """
    squares = survey.steps.square().mean(1)
    differences = survey.visited.diff(dim=0).abs()
    resolution = differences[differences > 1e-6].min()  # a whole pixel, if positions are rounded
    floor = float((resolution.square() / 12).clamp(_QUIETEST, _RESTING))
    quiet = float(squares.kthvalue(len(squares) // 4).values.clamp(4 * floor, 4 * _RESTING)) / 4
    once, twice = (float((survey.steps[lag:] * survey.steps[:-lag]).mean()) for lag in (1, 2))
    jitter = max(
        quiet, min(twice - once, float(squares.median()) / 4)
    )  # it turns neighbouring steps against each other
    rows = []
    for index, kind in enumerate(kinds):
        louder = 4.0 ** list(kinds[:index]).count(kind)
        if kind == "stationary":
            rows.append([(1.0, 1.0, 1.0), (quiet / louder, _QUIETEST, _RESTING)])
        else:
            damping = 0.5 if kind == "responsive" else 0.9
            rows.append([(damping, 0.005, 1.0), (louder * damping * (2 - damping), _QUIETEST, _LOUDEST)])
    table = torch.tensor(rows, dtype=torch.float64)
    tables = {"damping": table[:, 0], "noise": table[:, 1], "sensor_noise": table.new_tensor([jitter, floor, 10.0])}
    factors = table.new_tensor([{"responsive": 2.0, "diffusing": 0.25}.get(kind, 1.0) for kind in kinds])[:, None]
    starts, ranges = {}, {}
    for name, defaults in tables.items():
        values = torch.where(given[name].isnan().unsqueeze(-1), defaults, given[name].unsqueeze(-1))
        if name != "damping":
            values = values.unsqueeze(-2).expand(*values.shape[:-1], pools, 3)
        start, low, high = values.unbind(-1)
        other = start * factors if name == "noise" else start
        starts[name], ranges[name] = torch.stack([start, other]).clamp(low, high), Range(low, high)
    return starts, ranges
