"""What a job is given and what it returns. The command does everything else.

A job is one function and one file. ``conf/experiment/drift.yaml`` makes ``hybridfilt experiment=drift`` work::

    # @package _global_
    defaults:
      - override /method: physics       # only if `method=NAME` is to choose among conf/method/NAME.yaml
    job:
      function: hybridfilt.experiments.studies.drift.run
      summary: What it does, in a line for --help
      takes_file: false                 # a study; leave it out for a job on the user's data
      unused: [horizon, fit_fraction]   # common keys that have no effect here, and are refused
    runs: 200                           # defaults for the keys of conf/config.yaml, and any keys of its own
    method:
      lags: 5                           # so that `-m experiment=drift method.lags=1,3,5` works

A value must have the type of its default, so write ``1.0`` where fractions are allowed; a default of null accepts
anything. :mod:`~hybridfilt.experiments.settings` has ``one_of`` and ``in_range`` for other checks. ::

    def run(config: DictConfig, context: Context) -> Outcome:
        truth, measured = simulate(config.runs, context.generator)       # all runs, before they are shared out

        def physics(indices: Tensor, device: torch.device) -> dict[str, Tensor]:
            estimate = make_filter().to(device)(measured[indices].to(device)).mean
            return {"rmse": rmse(estimate, truth[indices].to(device))}   # the leading axis is these runs

        results = context.run_tasks({"physics": physics}, config.runs)
        errors, seconds = results["physics"].values["rmse"], results["physics"].seconds
        figure, axes = plots.panel("Method", plots.label("RMS error", "m"))
        plots.boxes(axes, {"physics": errors})
        return Outcome(
            answer=f"The median error is {errors.median():.3g} m.",
            metrics={"physics": {"rmse_median": errors.median(), "seconds": seconds}},
            sections=[Section("Errors", "A paragraph.", Plot(figure, "Its caption."), Table(["a", "b"], [[1, 2.5]]))],
            objective="physics.rmse_median",
        )

``Section``, ``Plot`` and ``Table`` are in :mod:`~hybridfilt.experiments.report.page`; the plotting helpers are in
:mod:`~hybridfilt.experiments.report.plots`. A job on data starts from ``context.tracks``, and one that learns calls
``context.trainer("stage", max_epochs=50).fit(module, loader)``.

A job writes no file and never calls ``print``. It raises ``InputError`` for a user's mistake. Its warnings are shown
in one line each and listed in the report.

With ``trainer.devices=2`` the whole function runs in both processes, which are connected before it starts, with the
same seed and tracks. Both must make the same calls to ``run_tasks``, ``trainer`` and ``sum`` in the same order.
Only the outcome of rank 0 is kept.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, SupportsFloat, TypeVar

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig
from torch import Tensor

from hybridfilt.core.gaussian import generator_for
from hybridfilt.data import Tracks, read_tracks
from hybridfilt.experiments import processes
from hybridfilt.experiments.cli import terminal
from hybridfilt.experiments.report.page import Section
from hybridfilt.experiments.settings import is_within, plain
from hybridfilt.experiments.tasks import TaskResult, run_tasks
from hybridfilt.experiments.trainer import make_trainer
from hybridfilt.filters.engine import progress
from hybridfilt.learning.sharing import Task, Values

Item = TypeVar("Item")
_NOT_FOR_READING = ("path", "test", "test_columns")


@dataclass(frozen=True)
class Outcome:
    """Everything that a job found.

    Attributes:
        answer: One sentence, which opens the report and is printed.
        metrics: ``{method: {metric: number}}``. Goes to metrics.json (NaN as null), both tables and HPARAMS.
        sections: The body of the report. The table of metrics, the reading of the file and the settings are added.
        states: The columns of states.csv after ``track`` and ``time``, each ``(rows,)`` in the tracks' row order.
        tracks: The tracks that ``states`` describes, if they are not ``context.tracks``.
        files: Further results, as ``{"model.safetensors": lambda path: save(model, path)}``.
        series: Curves for TensorBoard, each ``(steps,)``. Long ones are thinned.
        objective: The ``"method.metric"`` for a sweeper to minimise; ``"-method.metric"`` if more is better. It is
            never a test error. By default the first metric of the first method. The key ``objective`` wins.
    """

    answer: str
    metrics: Mapping[str, Mapping[str, SupportsFloat]]
    sections: Sequence[Section] = ()
    states: Mapping[str, Any] | None = None
    tracks: Tracks | None = None
    files: Mapping[str, Callable[[Path], object]] = field(default_factory=dict)
    series: Mapping[str, Tensor | Sequence[float]] = field(default_factory=dict)
    objective: str | None = None


class Context:
    """The services of one run.

    Attributes:
        generator: A CPU generator seeded with ``seed``, the same in every process. Torch's global generator is
            seeded too, for the initial weights of layers.
        device: Where this process computes.
        dtype: What ``trainer.precision`` asks for.
        resumes_first_format: Whether the run began under the first format of run.json.
        rank: This process's number, from 0.
        world_size: The number of processes.
    """

    def __init__(
        self,
        config: DictConfig,
        workspace: Path,
        loggers: Sequence[Logger],
        device: torch.device,
        resumes_first_format: bool = False,
    ) -> None:
        self._config, self._workspace, self._loggers = config, workspace, loggers
        self.resumes_first_format = resumes_first_format
        self.dtype = torch.float32 if str(config.trainer.get("precision")).startswith("32") else torch.float64
        self.generator = torch.Generator().manual_seed(config.seed)
        self.device = device
        self.rank, self.world_size = processes.rank(), processes.world_size()
        self._wants_bar = config.trainer.get("enable_progress_bar") if self.rank == 0 else False

    @cached_property
    def tracks(self) -> Tracks | None:
        """The tracks that ``data.*`` names, or None without a file. How they were read is printed and reported."""
        if self._config.data.path is None:
            return None
        tracks = self.read(self._config.data.path)
        self.say(*tracks.reading.lines())
        return tracks

    def read(self, path: Any, **columns: Any) -> Tracks:
        """Any file, read by the keys ``data.*`` but for the ``columns`` given here."""
        options = {key: value for key, value in plain(self._config.data).items() if key not in _NOT_FOR_READING}
        return read_tracks(Path(str(path)).expanduser(), **options.pop("columns") | columns, **options)

    def is_given(self, key: str) -> bool:
        """Whether the user sets ``key``, or any key below it."""
        return any(is_within(given, key) for given in self._config.job.get("given", ()))

    def new_generator(self, *key: int | str) -> torch.Generator:
        """A CPU generator that depends on ``seed`` and ``key`` alone, such as ``new_generator("noise", run)``."""
        return generator_for(self._config.seed, *key)

    def run_tasks(self, tasks: Mapping[str, Task], count: int) -> dict[str, TaskResult]:
        """Run each ``task(indices, device) -> {name: (len(indices), ...)}`` on ``count`` independent runs or tracks.

        ``indices`` is an int64 CPU tensor of consecutive numbers: all of them at once, unless they are split among
        processes, by the key ``chunk_size``, or for lack of memory. Every process gets the whole result, on the CPU
        and in run order. For it to be the same however it was split, a run's values must depend on its index alone:
        draw random numbers beforehand, or from ``new_generator(name, index)``, and pad to the same length in every
        call. Gradients are off; a task that needs them uses ``torch.enable_grad()``.
        """
        return run_tasks(self.trainer("tasks", use_distributed_sampler=False), tasks, count, self._config.chunk_size)

    def values_of(self, tasks: Mapping[str, Task], count: int) -> dict[str, Values]:
        """`run_tasks`, without the times."""
        return {name: result.values for name, result in self.run_tasks(tasks, count).items()}

    def trainer(self, name: str = "fit", *, stages: tuple[str, ...] = (), **defaults: Any) -> Trainer:
        """A new Lightning Trainer with the run's devices, progress bar and TensorBoard log (``self.log`` works).

        ``defaults`` are Trainer arguments, and the user's ``trainer.*`` win over them.
        ``fit`` saves ``NAME.ckpt`` after each epoch, and continues from it under ``resume=true``, so
        give each stage its own name, and keep its state in parameters, buffers or ``on_save_checkpoint``. Pass
        ``enable_checkpointing=False`` for a stage too short to need that. Inference mode is off.

        ``stages`` are how the names of all the job's stages begin. A user's callback that monitors ``STAGE/name`` runs
        in that stage alone.
        """
        checkpoint = self._workspace / f"{name}.ckpt"
        return make_trainer(self._config, checkpoint, self._loggers, self.generator, defaults, stages)

    def share(self, count: int) -> Tensor:
        """This process's part of ``arange(count)``: consecutive indices, perhaps none."""
        part = processes.share(count)
        return torch.arange(part.start, part.stop)

    def sum(self, value: Tensor) -> Tensor:
        """The sum of ``value`` over the processes, in each of them. It carries no gradient."""
        return processes.total(value)

    def progress(self, items: Iterable[Item], description: str) -> Iterable[Item]:
        """``items`` under a progress bar, for a loop that no Trainer drives."""
        return terminal.progress_bar(description, self._wants_bar, iterable=items)

    @contextlib.contextmanager
    def watching_filters(self, rows: int) -> Iterator[None]:
        """A progress bar over the ``rows`` that filters forecast within this."""
        bar = terminal.progress_bar("Filtering", self._wants_bar, total=rows, unit=" rows", unit_scale=True)
        with bar, progress.watching(lambda count: bar.update(min(count, rows - bar.n))):
            yield

    def say(self, *lines: str) -> None:
        """Print for the user, once however many processes there are."""
        if self.rank == 0:
            terminal.say("\n".join(lines))
