"""Two tiny jobs that use every service of the command, and fail on request."""

import os
import signal
import warnings
import weakref

import lightning
import torch
from safetensors.torch import save_file

from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.experiments.job import Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import one_of

calls = []  # what the jobs did, for tests in the same process
alive = weakref.WeakSet()


def study(config, context):
    one_of(config, "variant", ["plain", "noisy"])
    if config.fault == "bug":
        raise ZeroDivisionError("a bug in the job")
    noise = torch.randn(config.runs, 8, generator=context.generator, dtype=torch.float64)

    def average(indices, device):
        if config.fault == "memory" and len(indices) > 2:
            torch.empty(2**60, dtype=torch.uint8)
        if config.fault == "last_run" and config.runs - 1 in indices:
            raise InputError("The last run is wrong; mend it.")
        calls.append(indices.tolist())
        return {"error": noise[indices].to(device)[:, : config.method.lags].mean(1).abs(), "index": indices}

    result = context.run_tasks({"average": average}, config.runs)["average"]
    ordered = (result.values["error"] * (1 + result.values["index"])).sum()
    metrics = {"error": result.values["error"].mean(), "ordered": ordered, "undefined": float("nan"), "count": 3}
    return Outcome("The study ran.", {"average": metrics}, series={"error_by_run": result.values["error"]})


class Centre(lightning.LightningModule):
    def __init__(self, config):
        super().__init__()
        self.rate = config.method.rate
        self.centre = torch.nn.Parameter(torch.randn(2, dtype=torch.float64))

    def training_step(self, points):
        if self.current_epoch == 2 and (name := os.environ.get("TOY_SIGNAL")):
            signal.raise_signal(getattr(signal, name))
        calls.append(self.current_epoch)
        loss = (points + torch.randn(2) - self.centre).square().mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.rate)


def on_data(config, context):
    tracks = context.tracks
    module = Centre(config)
    if config.fault == "count":
        calls.append(f"{len(alive)} alive")
        alive.add(module)
    if config.epochs:
        loader = torch.utils.data.DataLoader(tracks.position, batch_size=len(tracks.position))
        context.trainer(max_epochs=config.epochs).fit(module, loader)
    mine = context.share(len(tracks.position))
    mean = context.sum(tracks.position[mine].sum(0)) / len(tracks.position)

    def task(indices, device):
        if config.fault == "warning" and len(tracks) - 1 in indices:
            warnings.warn("The last track was lost.", FilterWarning, stacklevel=1)
        return {"rows": tracks.lengths[indices] * 10.0**indices, "rank": torch.full_like(indices, context.rank)}

    values = context.run_tasks({"rows": task}, len(tracks))["rows"].values
    sections = [
        Section("<Names>", "1 < 2", Table(["track", "rows"], [*zip(tracks.names, tracks.lengths, strict=True)]))
    ]
    if config.draw:
        figure, axes = plots.panel(plots.label("x", tracks.position_unit), plots.label("y", "m"))
        plots.paths(axes, tracks.position, tracks.lengths, label=str(config.data.path))
        sections.append(Section("Tracks", Plot(figure, "The tracks.")))

    def save(path):
        save_file({"centre": module.centre.detach()}, path)
        if config.fault == "full":
            with open("/dev/full", "w") as device:
                device.write("x")
        if config.fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)

    metrics = {"mean_x": mean[0], "centre_x": module.centre[0], "rows": values["rows"].sum()}
    return Outcome(
        f"{len(tracks)} tracks of {config.data.path} were read.",
        {"centre": metrics, "processes": {"last_rank": values["rank"][-1]}},
        sections,
        states={"x": tracks.position[:, 0]},
        files={"model.safetensors": save},
    )
