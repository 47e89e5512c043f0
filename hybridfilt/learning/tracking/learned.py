"""What one track has taught a tracker, as a plain model or bank."""

from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core.part import own_copy
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.particle.engine import Engine
from hybridfilt.filters.results import State
from hybridfilt.learning import parts
from hybridfilt.learning.tracking.tracker import Tracker
from hybridfilt.models.model import Model


@torch.no_grad()
def learned_model(tracker: Tracker, state: State, first: Tensor) -> nn.Module:
    """The learner's model with the weights or noise levels in ``state``, or its bank, or the tuned physics.

    It has no start of its own, so its priors are put at the position in the track's ``first`` state.
    """
    main, own = tracker.main_filter(state)
    assert own is not None
    module: Any = tracker.model if tracker.learner is None else main
    if isinstance(main, APBM):
        module = parts.with_dynamics(main.model, main.learned(own))
    elif isinstance(main, Engine):
        make_filter = parts.filter_maker(None)
        module = IMM([make_filter(model) for model in main.learned(own)], main.transitions, modes=main.modes)  # type: ignore[misc]
    module = own_copy(module).cpu().requires_grad_(isinstance(main, APBM))
    for model in module.modules() if tracker.start is not None else ():
        if isinstance(model, Model):
            placed = model.sensor.size if parts.measures_position(model) else parts.motion_axes(model.dynamics)
            model.prior_mean.unflatten(-1, (-1, model.dynamics.size))[..., : placed or None] = first[: placed or None]
    return module
