"""Small networks for hybrid dynamics, and the evaluation of any network under many sets of weights at once."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybridfilt.core.part import Part
from hybridfilt.core.settings import check_choice, check_count

_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh, "silu": nn.functional.silu}
_CACHED = 50_000  # above this many products, summing them one input at a time spares the cache
_FEW_INPUTS = 32  # that takes a call for each input


class MLP(Part):
    """A multilayer perceptron. Inside APBM it runs faster than the same network built from torch's layers.

    Args:
        inputs: the number of inputs.
        hidden: the width of the hidden layer, or of each.
        outputs: the number of outputs.
        activation: ``"relu"``, ``"tanh"`` or ``"silu"``.
        skip: whether to add a linear path from the inputs to the outputs, which starts at zero.
        spread: the standard deviation of the first weights.
        generator: the source of the first weights.
    """

    _fixed = ("inputs", "hidden", "outputs", "skip", "spread")

    def __init__(
        self,
        inputs: int,
        hidden: int | Sequence[int],
        outputs: int,
        *,
        activation: str = "relu",
        skip: bool = False,
        spread: float = 0.1,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.inputs, self.outputs = check_count(inputs, "inputs"), check_count(outputs, "outputs")
        self.hidden = tuple(
            check_count(width, "hidden") for width in (hidden if isinstance(hidden, Sequence) else [hidden])
        )
        self.activation, self.skip, self.spread = (
            check_choice(activation, "activation", tuple(_ACTIVATIONS)),
            skip,
            spread,
        )
        self._layers = list(itertools.pairwise([inputs, *self.hidden, outputs]))
        self._sizes = [size for before, after in self._layers for size in (after * before, after)]
        drawn = spread * torch.randn(sum(self._sizes), generator=generator, dtype=torch.float64)
        self._sizes.append(outputs * inputs if skip else 0)
        self.weights = nn.Parameter(nn.functional.pad(drawn, (0, self._sizes[-1])))

    def forward(self, inputs: Tensor) -> Tensor:
        """The output ``(..., outputs)`` for ``inputs`` ``(..., inputs)``."""
        return self.with_weights(self.weights, inputs)

    def with_weights(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """`forward` of ``inputs``, under ``weights`` ``(..., W)`` in place of the network's own."""
        *pieces, skip = weights.split(self._sizes, -1)
        values = inputs
        for index, (matrix, bias) in enumerate(zip(pieces[::2], pieces[1::2], strict=True)):
            values = apply_layer(matrix, _ACTIVATIONS[self.activation](values) if index else values) + bias
        return values + apply_layer(skip, inputs) if self.skip else values


def apply_layer(flat_matrix: Tensor, values: Tensor) -> Tensor:
    matrix = flat_matrix.unflatten(-1, (-1, values.shape[-1]))
    if matrix.ndim == 2:
        return nn.functional.linear(values, matrix)
    if matrix.numel() < _CACHED or matrix.shape[-1] > _FEW_INPUTS or torch.compiler.is_compiling():
        return (matrix * values.unsqueeze(-2)).sum(-1)
    (column, value), *rest = zip(matrix.unbind(-1), values.split(1, -1), strict=True)
    total = column * value
    for column, value in rest:
        total.addcmul_(column, value)
    return total


def run_with_weights(network: nn.Module, weights: Tensor, inputs: Tensor) -> Tensor:
    """Run any network on ``inputs`` ``(..., features)``, each row under its own ``weights`` ``(..., W)``.

    A network may offer ``with_weights(weights, inputs)``; any other is mapped over the rows.
    """
    own = getattr(network, "with_weights", None)
    if own is not None:
        return own(weights, inputs)
    shapes = {name: parameter.shape for name, parameter in network.named_parameters()}

    def run(row_weights: Tensor, row: Tensor) -> Tensor:
        pieces = row_weights.split([shape.numel() for shape in shapes.values()])
        parameters = {name: piece.view(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}
        return torch.func.functional_call(network, parameters, (row.unsqueeze(0),)).squeeze(0)

    batch = torch.broadcast_shapes(weights.shape[:-1], inputs.shape[:-1])
    rows = [values.expand(*batch, -1).reshape(-1, values.shape[-1]) for values in (weights, inputs)]
    return torch.func.vmap(run)(*rows).view(*batch, -1)
