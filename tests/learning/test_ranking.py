"""A sweep names a winner only if it is clear."""

import pytest
import torch
from scipy import stats

import hybridfilt as hf
from hybridfilt.learning.scoring.ranking import Run, grouped, verdict
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.split import split


def answer(first, second, key="filter", objective="hybrid.error"):
    runs = [
        Run("", {"experiment": "train", key: name, "seed": seed}, {}, value, objective)
        for name, values in (("a", first), ("b", second))
        for seed, value in enumerate(values)
    ]
    return verdict(grouped(runs, [key, "seed"]))


@pytest.mark.parametrize("seed", range(12))
def test_the_verdict_is_that_of_a_paired_t_test(seed):
    generator = torch.Generator().manual_seed(seed)
    shared, first, second = torch.randn(3, 4, generator=generator).double()
    first, second = (10 + 3 * shared + first).tolist(), (12.5 + 3 * shared + second).tolist()
    assert answer(first, second).startswith("The clear") == (stats.ttest_rel(first, second).pvalue < 0.05)


def test_what_names_no_winner():
    assert answer([1.0], [2.0]).startswith("No clear winner from one seed")
    assert answer([1.0, 1.0], [1.001, 1.001]).startswith("No clear winner")
    assert "different tasks" in answer([1.0, 1.0], [2.0, 2.0], key="horizon")


def test_a_score_that_is_maximised_is_shown_as_it_is():
    found = answer([-3.0, -3.2], [-1.0, -1.2], objective="-field.gain")
    assert found == "The clear winner: filter=a has the highest field.gain, 3.1 ± 0.14 over 2 seeds."


def test_the_split_does_not_depend_on_the_horizon():
    tracks = hf.Tracks.from_padded(torch.zeros(30, 40, 1), lengths=torch.arange(30) + 10)
    near, far = (split(tracks, Options(horizon=rows), torch.Generator().manual_seed(0)) for rows in (1, 15))
    assert near.roles.equal(far.roles)
