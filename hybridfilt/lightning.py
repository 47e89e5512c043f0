"""The LightningModule and the DataModule, for a Trainer of your own. Importing this imports Lightning."""

from hybridfilt.experiments.jobs.train.modules import HybridModule, TrackDataModule

__all__ = ["HybridModule", "TrackDataModule"]
