"""The optimiser and the schedule of a stage that follows gradients: ours by name, or the user's from a factory."""

import math
from typing import Any

from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from hybridfilt.core.errors import InputError

_WARM_UP = 10  # steps


def optimizer_for(chosen: Any, groups: list[dict[str, Any]]) -> Optimizer:
    """Each of the ``groups`` has its own learning rate, and only a network's has a weight decay."""
    groups = [{"weight_decay": 0.0} | group for group in groups]
    if isinstance(chosen, str):
        return AdamW(groups, betas=(0.8, 0.95), eps=1e-12)
    return _made(chosen, groups, Optimizer, "training.optimizer")


def schedule_for(chosen: Any, optimizer: Optimizer, steps: int) -> LRScheduler:
    """With ``"cosine"``, the rate rises for ten steps, and then falls to a hundredth at the last of the ``steps``."""

    def cosine(step: int) -> float:
        progress = min(step / max(1, steps), 1)
        return min(1, (step + 1) / _WARM_UP) * (0.505 + 0.495 * math.cos(math.pi * progress))

    if isinstance(chosen, str):
        return LambdaLR(optimizer, cosine if chosen == "cosine" else lambda step: 1.0)
    return _made(chosen, optimizer, LRScheduler, "training.schedule")


def _made(factory: Any, argument: Any, kind: type, key: str) -> Any:
    try:
        made = factory(argument)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot make the {key}: {str(error).rstrip('.')}; check its arguments.") from error
    if not isinstance(made, kind):
        raise InputError(f"{key} must make a torch {kind.__name__}; it made a {type(made).__name__}.")
    return made
