"""How work is shared among processes."""

from collections.abc import Callable

import torch
from torch import Tensor

Values = dict[str, Tensor]  # results by name, each with the runs first
Task = Callable[[Tensor, torch.device], Values]  # the results of the independent runs with these indices


class OneProcess:
    """Does all the work itself. A subclass may share it."""

    world_size, device = 1, torch.device("cpu")

    def share(self, count: int) -> Tensor:
        """This process's part of ``arange(count)``."""
        return torch.arange(count)

    def sum(self, value: Tensor) -> Tensor:
        """The sum over the processes, with no gradient."""
        return value.detach()
