import numpy as np
import pytest
import torch

from benchmarks import walks
from hybridfilt.learning.field.detection import field_p_value


def detections(make, count):
    rng, found = np.random.default_rng(0), 0
    for _ in range(count):
        tracks = make(rng).positions
        track, row = tracks[..., 0].isfinite().nonzero().T
        found += field_p_value(tracks[track, row], row == 0, track, torch.Generator().manual_seed(0)) <= 0.05
    return found


FIELDS = {
    "drift": walks.DRIFTS["weak drift"],
    "radial": walks.SOURCES["even pull"],
    "drift_from_an_edge": walks.uniform(6.0, lambda rng: rng.uniform(0, 1, (80, 2)), "open"),
}


@pytest.mark.parametrize("name", walks.CONTROLS)
def test_no_field_is_rarely_significant(name):
    assert detections(walks.CONTROLS[name], 40) <= 5


@pytest.mark.parametrize("name", FIELDS)
def test_fields_are_significant(name):
    assert detections(FIELDS[name], 20) >= 16
