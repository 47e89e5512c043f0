"""A run's TensorBoard log: scalars, figures, and settings with the final metrics for the HPARAMS tab."""

import math
import struct
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import Logger
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

from hybridfilt.experiments.cli.folder import EVENTS

_MOST_POINTS = 1000  # all that TensorBoard keeps of a curve


class EventLog(Logger):
    """Writes one event file in the calling thread.

    Lightning's TensorBoardLogger writes from a thread, where a full disk ends in a traceback, and registers the
    settings before any metric exists, which leaves HPARAMS without them.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._file = open(folder / EVENTS.replace("*", str(time.time_ns())), "wb")  # noqa: SIM115
        self._writer = RecordWriter(self._file)
        self._write(file_version="brain.Event:2")

    @property
    def name(self) -> str:
        return "hybridfilt"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Ignore a module's own hyperparameters. :meth:`log_settings` records those of the run."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        values = [Summary.Value(tag=tag, simple_value=float(value)) for tag, value in metrics.items() if tag != "epoch"]
        self._write(step=step or 0, summary=Summary(value=values))

    def log_series(self, tag: str, values: torch.Tensor | Sequence[float]) -> None:
        """Log the finite values of a ``(steps,)`` curve, thinned evenly but with its first and last."""
        curve = torch.as_tensor(values).detach().cpu()
        steps = curve.isfinite().nonzero()[:, 0]
        if len(steps) > _MOST_POINTS:
            steps = steps[torch.arange(_MOST_POINTS) * (len(steps) - 1) // (_MOST_POINTS - 1)]
        for step, value in zip(steps.tolist(), curve[steps].tolist(), strict=True):
            self.log_metrics({tag: value}, step)

    def log_image(self, tag: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._write(summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def log_settings(self, settings: Mapping[str, Any], results: Mapping[str, float]) -> None:
        """Make this run a row of the HPARAMS tab."""
        shown = {
            key: value if isinstance(value, int | float) else str(value).encode(errors="replace").decode()
            for key, value in settings.items()
            if value is not None
        }
        # Given a list of columns, TensorBoard applies the first one it finds to all runs. Without, it takes the union.
        _, start, end = hparams(shown, {})
        self._write(summary=start)
        self.log_metrics({tag: value for tag, value in results.items() if math.isfinite(value)})
        self._write(summary=end)

    def save(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _write(self, **fields: Any) -> None:
        self._writer.write(Event(wall_time=time.time(), **fields).SerializeToString())
