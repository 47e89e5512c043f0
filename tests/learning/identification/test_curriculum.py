"""Which trials are run, and when a stage stops."""

import math

import pytest
import torch

import hybridfilt as hf
from hybridfilt.learning.training.curriculum import Curriculum
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.shooting_stage import MarquardtStage
from hybridfilt.learning.training.split import split
from hybridfilt.learning.training.stage import Driver, Fitted


class Scripted(Curriculum):
    """Each stage sets the one weight to the error that it is told to reach, whatever the windows."""

    def __init__(self, errors):
        options, driver = Options(loss="simulation"), Driver(0)
        model = hf.Model(hf.LinearDynamics([[0.5]], 1.0), hf.PositionSensor(1, 1.0), ([0.0], 1.0))
        data = split(hf.Tracks.from_padded(torch.arange(40.0).view(1, -1, 1)), options, driver.generator)
        super().__init__(hf.KalmanFilter(model), data, options, driver, True)
        self.errors, self.error, self.stages = errors, torch.tensor(100.0), []

    def lengths(self, longest):
        return [32, 256, 2048]

    def at_length(self, name, groups, epochs, length, rows=None):
        self.stages.append(name)
        self.error.fill_(self.errors.get(name, self.error))
        return Fitted(math.log(self.error), [])

    def _training_loss(self, length):
        return math.log(self.error)


@pytest.mark.parametrize(
    ("errors", "gradual_stages", "kept"),
    [
        ({"a_32": 8.0, "a_2048": 0.5}, ["a_32"], 1.0),
        ({"a_32": 1.5, "a_2048": 0.5}, ["a_32", "a_256", "a_2048"], 0.5),
        ({"a_32": 0.5, "a_2048": 3.0}, ["a_32", "a_256", "a_2048"], 1.0),
    ],
)
def test_the_better_trial_is_kept_and_one_far_behind_is_given_up(errors, gradual_stages, kept):
    curriculum = Scripted({"a_direct": 1.0} | errors)
    curriculum.run("a", [{"params": [curriculum.error]}], 5, None)
    assert curriculum.stages == ["a_direct", *gradual_stages, "a"]
    assert curriculum.error == kept


@pytest.mark.parametrize(
    ("history", "options", "stalled"),
    [
        ([1.0, 0.008, 0.006, 0.004, 0.002, 0.0], {}, True),
        ([1.0, 0.008, 0.006, 0.004, 0.002], {}, False),
        ([1.0, 0.008, 0.5, 0.004, 0.002, 0.0], {}, False),
        ([1.0, 0.008, 0.006, 0.004, 0.002, 0.0], {"patience": 20}, False),
        ([1.0, 0.008, 0.006, 0.004, 0.002, 0.0], {"validation": 0.0}, False),
    ],
)
def test_marquardt_stops_when_the_validation_loss_is_flat(history, options, stalled):
    stage = MarquardtStage("a", None, [], None, None, Options(loss="simulation", **options), Driver(0))
    stage.history, stage.best_loss = history, min(history)
    assert stage.stalled() == stalled
