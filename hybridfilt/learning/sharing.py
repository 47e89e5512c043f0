"""How work is shared among processes."""

import torch
from torch import Tensor


class OneProcess:
    """Does all the work itself. A subclass may share it."""

    world_size, device = 1, torch.device("cpu")

    def share(self, count: int) -> Tensor:
        """This process's part of ``arange(count)``."""
        return torch.arange(count)

    def sum(self, value: Tensor) -> Tensor:
        """The sum over the processes, with no gradient."""
        return value.detach()
