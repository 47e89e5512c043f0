"""The answer and the report of a training run."""

import math

from torch import nn

from hybridfilt.data.reading import counted
from hybridfilt.experiments.jobs.reporting import comparison, rivals_table, settings_rows
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.learning.training.split import HELD_OUT, TRAINING, VALIDATION
from hybridfilt.learning.training.train import Trained, physical_parts
from hybridfilt.models.dynamics.ballistic import Ballistic
from hybridfilt.models.dynamics.state_space import state_space_in

_MEANINGS = {
    "hybrid": "the saved model",
    "physics_fitted": "free flight with its gravity, drag, noise and any floor learned, and no network",
}


def remark(trained: Trained) -> str:
    return "" if trained.network_kept else " The network did not help, and adds nothing."


def answer(trained: Trained) -> str:
    data, horizon = trained.split, trained.scores.horizon
    if not (data.roles == HELD_OUT).any():
        return f"The model was trained on {data.describe(TRAINING)}, with none held out to score it.{remark(trained)}"
    error = f"{trained.scores['hybrid']['forecast_rmse']:.3g} {data.tracks.position_unit}".rstrip()
    return (
        f"On {data.describe(HELD_OUT)} held out, the model forecasts {counted(horizon, 'row')} ahead with an "
        f"RMS error of {error}: {comparison(trained.scores, 'hybrid')}.{remark(trained)}"
    )


def forecast_section(trained: Trained) -> Section:
    data, scores = trained.split, trained.scores
    tracks, horizon, unscored = data.tracks, scores.horizon, ~scores.scored.unsqueeze(-1)
    errors = {
        name: own["error"].masked_fill(unscored, float("nan")) for name, own in scores.columns.items() if "nis" in own
    }
    baseline = (
        "constant velocity, tuned for this horizon" if "physics_fitted" in errors else "your physics, trained alone"
    )
    meanings = "; ".join(f"{method} is {_MEANINGS.get(method, baseline)}" for method in errors)
    text = f"The model was trained on {data.describe(TRAINING)}"
    text += f" and validated on {data.describe(VALIDATION)}" if (data.roles == VALIDATION).any() else ""
    if not (data.roles == HELD_OUT).any():
        return Section("Data and methods", f"{text}. In the tables, {meanings}.")
    text += f". It is scored on {data.describe(HELD_OUT)} that it never saw. In the tables, {meanings}."
    lengths = {method: error.square().nansum(-1).sqrt()[~error.isnan().all(-1)] for method, error in errors.items()}
    spread, axes = plots.panel(plots.label("Forecast error", tracks.position_unit), "Share of forecasts", size=(8, 3.4))
    plots.distributions(axes, lengths)
    if all((values > 0).any() for values in lengths.values()):
        axes.set_xscale("log")

    track = int(data.owner[~errors["hybrid"].isnan().all(-1)][0])
    rows = ((data.owner == track) & (data.roles == HELD_OUT)).nonzero()[:2000, 0]
    time_label = plots.label("Time", tracks.time_unit)
    quantities = [kind + axis for axis in tracks.axes[:6] for kind in ("", "Error in ")]
    labels = [(time_label, plots.label(quantity, tracks.position_unit)) for quantity in quantities]
    example, panels = plots.panels(labels, columns=2, size=(9.5, 0.6 + 2.2 * len(tracks.axes[:6])))
    origins, targets = rows[:-horizon], rows[horizon:]  # where each forecast is made, and what it is for
    for axis, (left, right) in enumerate(zip(panels[::2], panels[1::2], strict=True)):
        left.plot(tracks.time[rows], tracks.position[rows, axis], ".", color=plots.GREY, markersize=4, label="measured")
        left.plot(tracks.time[targets], tracks.position[targets, axis] + errors["hybrid"][origins, axis])
        for method, error in errors.items():
            right.plot(tracks.time[targets], error[origins, axis], label=method)
    caption = f"Held-out track {tracks.names[track]}, and what was forecast for each row {horizon} rows before."
    return Section(
        "Forecasts",
        text,
        rivals_table(scores, "hybrid"),
        Plot(spread, "The errors of all held-out forecasts. Further left is better."),
        Plot(example, caption),
    )


def training_section(trained: Trained, validates: bool) -> Section:
    histories, parts = trained.histories, physical_parts(trained.model)
    figure, axes = plots.panel("Epoch", f"{'Validation' if validates else 'Training'} loss", size=(8, 3.4))
    start = 0
    for stage, history in histories.items():
        axes.plot(range(start, start + len(history)), history, ".-", label=stage)
        start += len(history) - 1
    has_no_floor = isinstance(parts["physics"], Ballistic) and parts["physics"].floor is None
    rows = settings_rows(nn.ModuleDict(parts), ("physics.restitution", "physics.slide") if has_no_floor else ())
    return Section(
        "Training",
        Plot(figure, "Each stage keeps its best epoch. A fall of 0.1 is about a tenth off the error."),
        Table(["setting", "value"], rows, "The physics and the sensor of the saved model, in the file's units."),
        *_estimates(trained),
    )


def _estimates(trained: Trained) -> list[str | Table]:
    """What was found of a state-space model, and the parameters of the physics alone."""
    items: list[str | Table] = []
    if (space := state_space_in(trained.model)) is not None:
        timing = "on that same row" if space.feedthrough else "from the next row on"
        order = space.order + len(space.integrated)
        items.append(f"The state-space model has order {order}, and a row's input acts {timing}.")
        if space.integrated:
            items.append(f"It adds up the changes of {', '.join(space.integrated)}, whose level has no effect.")
    rows = [
        [f"{name}[{index}]" if value.numel() > 1 else name, number, error if math.isfinite(error) else "not determined"]
        for name, (value, errors) in trained.parameters.items()
        for index, (number, error) in enumerate(zip(value.flatten().tolist(), errors.flatten().tolist(), strict=True))
    ]
    caption = "The physics trained alone. Standard errors allow for correlated errors, but not for wrong equations."
    return [*items, Table(["parameter", "value", "standard error"], rows, caption)] if rows else items
