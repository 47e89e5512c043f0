"""Training under a Trainer of the user's own. Import these classes from ``hybridfilt.lightning``."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningDataModule
from torch import nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import generator_for
from hybridfilt.core.part import own_copy, reference_tensor
from hybridfilt.data.tracks import Tracks
from hybridfilt.experiments.jobs.train.epochs import Epochs, SharingDriver
from hybridfilt.learning.parts import filter_maker
from hybridfilt.learning.scoring.scorer import score
from hybridfilt.learning.tracking.tracker import main_model
from hybridfilt.learning.training.choices import learnable_names, parameter_groups
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.split import HELD_OUT, split
from hybridfilt.learning.training.stages import Stages
from hybridfilt.learning.training.train import physical_parts
from hybridfilt.models.dynamics.hybrid import HybridDynamics

_OF_DATA = ("held_out", "validation", "horizon", "warm_up", "window", "batch", "steps")
_OF_MODULE = ("loss", "optimizer", "schedule", "rate", "physics_rate", "weight_decay", "learn", "freeze")


class TrackDataModule(LightningDataModule):
    """Tracks, shared out into training, validation and held-out rows as `train` does it.

    Args:
        tracks: from `read_tracks` or `Tracks.from_padded`.
        seed: of the split and of the batches.
        options: ``held_out``, ``validation``, ``horizon``, ``warm_up``, ``window``, ``batch`` and ``steps``, as for
            `train`. An epoch has ``steps`` batches of ``batch`` windows.
    """

    def __init__(self, tracks: Tracks, *, seed: int = 0, **options: Any) -> None:
        super().__init__()
        if not isinstance(tracks, Tracks):
            raise InputError(f"TrackDataModule takes Tracks, from read_tracks; got a {type(tracks).__name__}")
        self.tracks, self.seed, self.options = tracks, seed, _only(options, _OF_DATA, "TrackDataModule")
        self._steps = Options.of(options).steps

    def train_dataloader(self) -> range:
        return range(self._steps)

    def test_dataloader(self) -> range:
        return range(1)


class HybridModule(Epochs):
    """Trains a copy of a model through a filter, or by its free simulations.

    Pass it to ``Trainer.fit`` with a `TrackDataModule`. It logs ``training_loss`` and ``validation_loss``.
    After ``fit``, ``model`` has the weights of the best epoch. ``test`` logs its scores on the held-out rows. It trains
    in the model's own precision.

    Args:
        model: any `Model`. Its parameters and its noise levels are learned.
        filter: as for `train`.
        options: ``loss``, ``optimizer``, ``schedule``, ``rate``, ``physics_rate``, ``weight_decay``, ``learn`` and
            ``freeze``, as for `train`.
    """

    def __init__(self, model: nn.Module, *, filter: Any = "cubature", **options: Any) -> None:
        super().__init__()
        self.model, self._make_filter = own_copy(main_model(model)), filter_maker(filter)
        self._options = _only(options, _OF_MODULE, "HybridModule")
        Options.of(options)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TrackDataModule):
            raise InputError("HybridModule needs a TrackDataModule: call trainer.fit(module, datamodule=...)")
        options = Options.of(data.options | self._options | {"patience": 2**31})  # stopping is the Trainer's business
        self._split = split(data.tracks.timed_for(self.model), options, generator_for(data.seed, "split"))
        self._chosen = options
        if stage != "fit":
            return
        parts = physical_parts(self.model)
        if isinstance(self.model.dynamics, HybridDynamics):
            parts["network"] = self.model.dynamics.network
        groups = parameter_groups(parts, learnable_names(parts, [], options), {}, options)
        driver = SharingDriver(data.seed, self.trainer.strategy.root_device, reference_tensor(self.model).dtype)
        training = Stages(self._split, options, self._make_filter, driver).single("fit", self.model, groups)
        training.start()
        self.holding(training)

    def on_fit_end(self) -> None:
        self.stage.keep_best()

    def test_step(self, batch: int) -> None:
        data, options = self._split, self._chosen
        scored = (data.roles == HELD_OUT) & (data.place >= options.warm_up)
        scores = score({"model": self._make_filter(self.model)}, data.tracks, options.horizon, None, scored, None)
        self.log_dict(dict(scores["model"]), batch_size=1)

    def _log(self, name: str, value: Any) -> None:
        self.log(name, value, prog_bar=True, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["batches"] = self.stage.driver.generator.get_state()

    def on_load_checkpoint(self, checkpoint: Mapping[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.stage.driver.generator.set_state(checkpoint["batches"])


def _only(options: dict[str, Any], known: tuple[str, ...], owner: str) -> dict[str, Any]:
    for name in options:
        if name not in known:
            raise InputError(f"{owner} has no option {name}; it takes {', '.join(known)}")
    return options
