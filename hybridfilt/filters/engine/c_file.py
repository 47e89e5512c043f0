"""A filter's step as a C file that needs nothing but <math.h>."""

import functools
import textwrap

import torch

from hybridfilt import native
from hybridfilt.core.errors import InputError
from hybridfilt.core.part import reference_tensor
from hybridfilt.filters.base import Filter
from hybridfilt.filters.engine.recursions import take_step
from hybridfilt.filters.engine.runner import with_step_model
from hybridfilt.models.model import check_tracks
from hybridfilt.models.steps import lay_out

_TEMPLATE = """\
/* One step of a {kind}, written by hybridfilt. C99, with no heap and no global state.
 *
 *     {name}_state state;
 *     {name}_estimate estimate;
 *     {name}_start(&state);
 *     {name}_update(&state, measurement, dt, {control}&estimate);    once for each measurement
 *
 * dt is the time since the last step. NAN marks a missing component, so do not compile with -ffast-math.
 * The components of the mean are: {components}. A matrix lies row by row.
 * To use this file as its own header, define {macro}_DECLARATIONS_ONLY before you include it.
 */
#ifndef {macro}_DECLARED
#define {macro}_DECLARED

#define {macro}_COMPONENTS {size}
#define {macro}_MEASURED {measured}
#define {macro}_INPUTS {inputs}

typedef struct {{
    {real} values[{cells}];
}} {name}_state;

typedef struct {{
{fields}
}} {name}_estimate;

#ifdef __cplusplus
extern "C" {{
#endif
void {name}_start({name}_state *state);
{signature};
#ifdef __cplusplus
}}
#endif
#endif

#ifndef {macro}_DECLARATIONS_ONLY
#include <math.h>

void {name}_start({name}_state *state) {{
    static const {name}_state first = {{{{
{start}
    }}}};
    *state = first;
}}

{signature} {{
{body}
}}
#endif
"""


@torch.no_grad()
def c_file(estimator: Filter, name: str, inputs: int) -> str:
    """The text of the file. Its identifiers start with ``name``, and its step takes ``inputs`` control inputs."""
    kind, like = type(estimator).__name__, reference_tensor(estimator)
    if estimator.why_eager is not None:
        raise InputError(f"this {kind} cannot be written as C, because {estimator.why_eager}")
    check_tracks(estimator, 1)
    measurement, control = like.new_ones(estimator.measurement_size, 1), like.new_ones(inputs) if inputs else None
    estimator.step(measurement[:, 0], control=control)  # a mistake in the arguments gets its own message here
    given = (lay_out(like.new_ones(()), control, (1,), like), measurement)
    try:
        step = native.CStep(
            functools.partial(with_step_model, take_step, estimator), estimator.initial_belief(1), given
        )
        sources = ["dt", "control[{}]", "measurement[{}]"] if inputs else ["dt", "measurement[{}]"]
        targets = [f"estimate->{key}" + ("[{}]" if value.ndim > 1 else "") for key, value in step.output.items()]
        may_be_unused = ["(void)dt;", "(void)control;"] if inputs else ["(void)dt;"]
        body = [*may_be_unused, *step.statements("state->values", sources, targets)]
    except native.Unsupported as refusal:
        raise InputError(f"this {kind} cannot be written as C, because {refusal}") from None

    real = step.real
    fields = [_declaration(key, value, real) for key, value in step.output.items()]
    arguments = [f"{name}_state *state", f"const {real} *measurement", f"{real} dt"]
    if inputs:
        arguments.append(f"const {real} *control")
    arguments.append(f"{name}_estimate *estimate")
    return _TEMPLATE.format(
        kind=kind,
        name=name,
        macro=name.upper(),
        real=real,
        components=", ".join(estimator.names).replace("*/", "* /"),
        size=len(estimator.names),
        measured=len(measurement),
        inputs=inputs,
        control="control, " if inputs else "",
        cells=len(step.start),
        fields=textwrap.indent("\n".join(fields), " " * 4),
        signature=f"void {name}_update({', '.join(arguments)})",
        start=textwrap.indent(textwrap.fill(", ".join(step.start), 110, break_on_hyphens=False), " " * 8),
        body=textwrap.indent("\n".join(body), " " * 4),
    )


def _declaration(name: str, value: torch.Tensor, real: str) -> str:
    """A field of the estimate. The last axis of ``value`` is the one track."""
    kind = real if value.is_floating_point() else "int"
    return f"{kind} {name}[{value.numel()}];" if value.ndim > 1 else f"{kind} {name};"
