"""Dynamics as a graph, or a filter as C, to run where hybridfilt is not installed."""

import importlib.util
import io
import re
from pathlib import Path

import torch
from torch import Tensor, nn

from hybridfilt.core.constraints import freeze
from hybridfilt.core.errors import InputError
from hybridfilt.core.part import own_copy, reference_tensor
from hybridfilt.core.settings import check_count
from hybridfilt.filters.base import Filter
from hybridfilt.filters.engine.c_file import c_file
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.model import check_tracks
from hybridfilt.storage.container import write_whole
from hybridfilt.storage.files import Location

_EXAMPLE_BATCH = 13  # any size above 1, which torch.export would take for a constant


class _Step(nn.Module):
    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__()
        self.dynamics = dynamics

    def forward(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        return self.dynamics(state, dt, control)


def export(dynamics: Dynamics | Filter, path: Location, *, inputs: int = 0) -> None:
    """Write one step of dynamics as a graph, or of a filter as C, to run where hybridfilt is not installed.

    The graph of dynamics takes ``state`` ``(batch, n)``, ``dt`` ``(batch,)`` and, if ``inputs`` is not 0, ``control``
    ``(batch, inputs)``, in the module's dtype and for any batch size. It returns ``next_state`` ``(batch, n)``.

    The C file holds the filter's present settings and weights, and opens with an example of its use. Its identifiers
    start with the file's name, so several filters can be linked into one program.

    Args:
        dynamics: the dynamics; or for a C file, the filter.
        path: the file to write. It ends in ``.onnx`` for ONNX, in ``.pt2`` for `torch.export.load`, or in ``.c``.
        inputs: the number of components of the control.
    """
    path = Path(path)
    check_count(inputs, "inputs", 0)
    if path.suffix not in (".onnx", ".pt2", ".c"):
        raise InputError(f"cannot tell the format of {path}; end its name in .onnx or .pt2, or for a filter in .c")
    if path.suffix == ".c":
        _write_c(dynamics, path, inputs)
    elif isinstance(dynamics, Dynamics):
        _write_graph(dynamics, path, inputs)
    else:
        raise InputError(
            f"export takes dynamics, such as load_dynamics returns, for a {path.suffix} file; "
            f"got a {type(dynamics).__name__}"
        )


def _write_c(estimator: object, path: Path, inputs: int) -> None:
    if not isinstance(estimator, Filter):
        raise InputError(f"a .c file holds a filter, such as CubatureFilter(model); got a {type(estimator).__name__}")
    if not reference_tensor(estimator).is_cpu:
        raise InputError("move the filter to the CPU before you export it, with .cpu()")
    name = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    write_whole(path, c_file(estimator, name if name[0].isalpha() else f"filter_{name}", inputs).encode())


def _write_graph(dynamics: Dynamics, path: Path, inputs: int) -> None:
    if path.suffix == ".onnx" and not importlib.util.find_spec("onnxscript"):
        raise InputError("export to ONNX needs more packages; install hybridfilt[onnx]")
    check_tracks(dynamics, 1)
    step = _Step(freeze(own_copy(dynamics))).cpu().eval()
    shapes = {"state": (dynamics.state_size,), "dt": ()} | ({"control": (inputs,)} if inputs else {})
    example = tuple(reference_tensor(step).new_ones(_EXAMPLE_BATCH, *shape) for shape in shapes.values())
    step(*example)  # a mistake in the arguments gets its own message here, and not the tracer's
    batch = torch.export.Dim("batch")
    program = torch.export.export(step, example, dynamic_shapes=[{0: batch}] * len(example))
    if path.suffix == ".pt2":
        torch.export.save(program, content := io.BytesIO())
        write_whole(path, content.getvalue())
        return
    graph = torch.onnx.export(program, input_names=list(shapes), output_names=["next_state"], verbose=False)
    assert graph is not None
    write_whole(path, graph.model_proto.SerializeToString())
