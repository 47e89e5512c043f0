"""How much of the control a model reads. Each part reads the leading components that it needs."""

from torch import nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.overrides import holds_user_code
from hybridfilt.core.part import Part, control_width

ANY_WIDTH = 2**31  # what a part declares if it takes however many components there are


def declared_width(module: nn.Module) -> int:
    """The most components that a part of ``module`` asks for."""
    return max((control_width(part) for part in module.modules() if isinstance(part, Part)), default=0)


def check_width(module: nn.Module, width: int) -> None:
    """Raise an error if a ``control_matrix`` is given a control of which nothing reads the last components."""
    has_matrix = any(getattr(part, "control_matrix", None) is not None for part in module.modules())
    if has_matrix and width > (declared := declared_width(module)) and not holds_user_code(module):
        raise InputError(
            f"the model needs a control with {declared} components; it has {width}. "
            "One input for each step has the shape (time, 1)"
        )
