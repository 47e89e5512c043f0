import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

import hybridfilt as hf
from hybridfilt.core import linalg
from hybridfilt.core.scan import associative_scan
from tests.filters.zoo import close

quick = settings(max_examples=40, deadline=None, derandomize=True)
sizes = st.sampled_from([1, 2, 5, 12, 25])


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@quick
@given(rows=sizes, inner=sizes, columns=sizes, tracks=st.sampled_from([(1, 1), (1, 7), (7, 1), (7, 7), (900, 900)]))
def test_every_kernel_of_a_product_equals_einsum(rows, inner, columns, tracks):
    a, b, add = normal(rows, inner, tracks[0]), normal(inner, columns, tracks[1], seed=1), normal(rows, columns, 1)
    expected = torch.einsum("ikb,kjb->ijb", a, b)
    close(linalg.matmul(a, b, add, -1), add - expected)
    close(linalg.matvec(a, b[:, 0]), expected[:, 0])


@quick
@given(size=sizes, rank=st.integers(0, 30), seed=st.integers(0, 99))
def test_factors_hold_for_any_rank_and_any_units(size, rank, seed):
    units = 10 ** (4 * normal(size, 1, 3, seed=seed))
    root = torch.cat([normal(size, rank, 3, seed=seed + 1), torch.zeros(size, 1, 3)], 1)
    plain = torch.einsum("ikb,jkb->ijb", root, root)
    scaling = units * units.transpose(0, 1)
    for factor in (linalg.cholesky(plain * scaling), linalg.triangularize(root * units)):
        close(linalg.gram(factor) / scaling, plain, 1e-6)
    inside = root[:, 0] * units[:, 0]
    close(linalg.matvec(linalg.whiten(plain * scaling).matrix, inside).square().sum(0), _leverage(root), 1e-4)


def _leverage(root):
    return torch.stack([(torch.linalg.pinv(part) @ part[:, 0]).square().sum() for part in root.unbind(-1)])


def test_an_indefinite_matrix_costs_only_its_own_correlations():
    good = torch.eye(12, dtype=torch.float64) + 0.5
    factor, repaired, sound = linalg.lapack_cholesky(torch.stack([good, 5 - 4 * torch.eye(12)]))
    close(factor @ factor.mT, repaired)
    close(repaired, torch.stack([good, torch.eye(12)]))
    assert sound.tolist() == [True, False]


@pytest.mark.parametrize("length", [1, 2, 3, 8, 13])
def test_the_scan_keeps_the_order(length):
    matrices = normal(2, 2, length, 1)
    expected = [
        np.linalg.multi_dot([np.eye(2), np.eye(2), *matrices[:, :, : end + 1, 0].permute(2, 0, 1).numpy()])
        for end in range(length)
    ]
    close(associative_scan(linalg.matmul, matrices)[..., 0].permute(2, 0, 1), np.array(expected))


@pytest.mark.parametrize(("size", "samples"), [(1, 1), (4, 50), (3, 100_000)])
def test_chi_square_bounds_equal_scipys(size, samples):
    assert hf.chi_square_bounds(size, samples) == pytest.approx(chi2.ppf([0.025, 0.975], size * samples) / samples)
