"""A run's TensorBoard log."""

import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import hparams

from hybridfilt.experiments.cli.folder import EVENTS

# TensorBoard sorts the groups of tags by name, and opens the first two.
CURVES, SCORES, FIGURES = "1 curves", "2 scores", "3 figures"
_MOST_POINTS = 1000  # all that TensorBoard keeps of a curve


class Board(TensorBoardLogger):
    """Lightning's logger, with one event file in ``folder`` for all stages of a run, and no other file."""

    def __init__(self, workspace: Path, label: str) -> None:
        super().__init__(workspace, name="", version="", default_hp_metric=False, filename_suffix=Path(EVENTS).suffix)
        self._folder, self._points = workspace / label, dict[str, int]()

    @property
    def log_dir(self) -> str:
        return str(self._folder)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """What a stage logs as ``stage/name`` also joins one curve of that name through all stages."""
        super().log_metrics({tag: value for tag, value in metrics.items() if tag != "epoch"}, step)
        for tag, value in metrics.items():
            if name := tag.partition("/")[2]:
                self._points[name] = self._points.get(name, -1) + 1
                super().log_metrics({f"{CURVES}/{name}": value}, self._points[name])

    def log_series(self, tag: str, values: torch.Tensor | Sequence[float]) -> None:
        """Log the finite values of a ``(steps,)`` curve, thinned evenly but with its first and last."""
        curve = torch.as_tensor(values).detach().cpu()
        steps = curve.isfinite().nonzero()[:, 0]
        if len(steps) > _MOST_POINTS:
            steps = steps[torch.arange(_MOST_POINTS) * (len(steps) - 1) // (_MOST_POINTS - 1)]
        for step, value in zip(steps.tolist(), curve[steps].tolist(), strict=True):
            self.experiment.add_scalar(f"{CURVES}/{tag}", value, step)

    def log_images(self, images: Mapping[str, bytes]) -> None:
        """PNG data as it is: ``add_image`` would decode and encode it again."""
        for tag, png in images.items():
            width, height = struct.unpack(">II", png[16:24])
            image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
            value = Summary.Value(tag=f"{FIGURES}/{tag}", image=image)
            self.experiment.file_writer.add_summary(Summary(value=[value]), 0)

    def log_hyperparams(self, params: Any, *arguments: Any, **options: Any) -> None:
        """Ignore a module's own hyperparameters. `log_results` records those of the run."""

    def log_results(self, settings: Mapping[str, Any], results: Mapping[str, float], main_method: str) -> None:
        """Make this run a row of the HPARAMS tab.

        The main method's scores are also shown without its name, so that a sweep over methods has them side by side.
        Lightning would also list the columns, and TensorBoard applies the first such list to all runs, which hides the
        keys of other methods. Without a list it shows them all.
        """
        shown = {
            key: value if isinstance(value, int | float) else str(value).encode(errors="replace").decode()
            for key, value in settings.items()
        }
        main = {tag.removeprefix(f"{main_method}/"): value for tag, value in results.items()}
        scores = {f"{SCORES}/{tag}": value for tag, value in main.items() if "/" not in tag}
        super().log_metrics({**results, **scores}, 0)
        for summary in hparams(shown, {})[1:]:
            self.experiment.file_writer.add_summary(summary)

    def save(self) -> None:
        self.experiment.flush()

    def finalize(self, status: str) -> None:
        """A stage has ended. The run may go on, until `close`."""
        self.save()

    def close(self) -> None:
        self.experiment.close()
