"""The IMM smoother. Batch last; in pairs of modes, the earlier one is on axis -3 and the later on axis -2.

A mode shows mostly in later measurements, so the backward pass weighs modes by them, and not by the transitions alone.
For each later mode ``j``, an RTS step turns its mixed start into a smoothed one. The ratio of those two Gaussians is
the likelihood of all later measurements as a function of the state. Multiplied into each earlier mode's filtered
belief, it gives that pair's posterior and its weight.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import tree_map
from hybridfilt.core.linalg import matmul, matvec, transpose
from hybridfilt.filters.base import choose
from hybridfilt.filters.engine.backward import Smoother, run_backward
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.runner import Recursion
from hybridfilt.filters.engine.series import Series, during
from hybridfilt.filters.gaussian.smoother import Reversal
from hybridfilt.filters.imm.mixing import Union, merge
from hybridfilt.filters.imm.modes import BankBelief, BankOfModes, BankStepModel

_WIDEST = 2.0  # how many times wider than its filtered belief a pair's posterior may be, in standard deviations
_SCATTER = 2.0  # how many times the smoothed start's variance the pairs' means may scatter by


class Smoothed(NamedTuple):
    """Each mode's smoothed belief at one step."""

    modes: Gaussian
    log_probabilities: Tensor


class BackwardStep(NamedTuple):
    """All that the smoother knows of the move from one step to the next."""

    earlier: Smoothed
    later: Smoothed
    starts: Gaussian  # the smoothed state at the earlier step, given each later mode
    reversal: Reversal  # each later mode's prediction and RTS gain
    log_pairs: Tensor
    goes_on: Tensor  # (tracks,): False where the track has ended by the later step


class _Prepared(NamedTuple):
    """What a backward step needs that does not depend on later steps, and so is computed for many steps at once."""

    filtered: Smoothed
    mixed_mean: Tensor
    mixed_precision: Tensor
    reversal: Reversal
    log_weights: Tensor
    offsets: Tensor  # of each pair's filtered mean from the mixed mean
    factors: Tensor  # of each pair's filtered covariance


class _Pairs(NamedTuple):
    log_weights: Tensor  # of the earlier mode, given the later one
    moved: Tensor  # from the filtered mean
    covariances: Tensor


Observer = Callable[[Any, Any, BackwardStep], tuple[Any, Any]]  # (bank, carry, step) to the next carry and a record


def backward_pass(
    bank: BankOfModes, filtered: BankBelief, series: Series, observe: Observer, carry: Any = ()
) -> tuple[Any, Any]:
    """Walk back over the ``filtered`` beliefs of all steps, as the bank's loop records them.

    Returns the first step's `Smoothed` with the observer's carry, and the observer's record. That has an entry for
    the move out of each step, also out of the last, where no track goes on.
    """
    beliefs = during(filtered, -1)
    last = Smoothed(bank._gathered(beliefs.groups), beliefs.log_probabilities)
    smoother = Smoother(_prepare, _observed(observe), _by_time, len(last.modes.mean) ** 2 * len(bank.modes) ** 2)
    return run_backward(bank, smoother, (last, carry), filtered, series)


@functools.cache
def _observed(observe: Observer) -> Callable[..., tuple[Any, Any]]:
    def step(bank: BankOfModes, carried: tuple[Smoothed, Any], now: _Prepared, goes_on: Tensor) -> tuple[Any, Any]:
        later, own = carried
        earlier, starts, log_pairs = _step_back(bank._union, now, later)
        earlier = choose(goes_on, earlier, now.filtered)
        own, record = observe(bank, own, BackwardStep(earlier, later, starts, now.reversal, log_pairs, goes_on))
        return (earlier, own), record

    return step


def _prepare(bank: BankOfModes, beliefs: BankBelief, step_model: BankStepModel) -> _Prepared:
    union, modes = bank._union, bank._gathered(beliefs.groups)
    mixed, log_weights = bank._mix(beliefs, step_model)
    start, pairs = bank._gathered(mixed.groups), union.pairs(modes)
    offsets = wrap(pairs.mean + (modes.mean - start.mean).unsqueeze(-3), union.angles)
    precision = linalg.gram(transpose(linalg.whiten(start.covariance).matrix))
    filtered = Smoothed(modes, beliefs.log_probabilities)
    return _Prepared(
        filtered,
        start.mean,
        precision,
        bank._reverse(mixed, step_model),
        log_weights,
        offsets,
        linalg.cholesky(pairs.covariance),
    )


def _by_time(prepared: _Prepared) -> _Prepared:
    modes = tree_map(lambda leaf: leaf.movedim(-3, -2), prepared[:4])
    pairs = tree_map(lambda leaf: leaf.movedim(-4, -2), prepared[4:])
    return _Prepared(*modes, *pairs)


def _step_back(union: Union, now: _Prepared, later: Smoothed) -> tuple[Smoothed, Gaussian, Tensor]:
    predicted, gain, remaining = now.reversal
    shift = matvec(gain, wrap(later.modes.mean - predicted, union.angles))
    covariance = linalg.sandwich(gain, later.modes.covariance, remaining)
    precision = linalg.gram(transpose(linalg.whiten(covariance).matrix))
    pull, has = matvec(precision, shift), union.presence(shift)
    pairs, proper = _weigh_pairs(now, precision - now.mixed_precision, pull)
    # A ratio of merged Gaussians need not be integrable, nor hold in its tails. It is trusted if the pairs' means
    # agree with the smoothed start, of which they are the parts. Otherwise that start itself stands in for it.
    apart = now.offsets + pairs.moved - shift.unsqueeze(-3)
    scatter = (pairs.log_weights.exp() * (apart * matvec(precision.unsqueeze(-3), apart)).sum(0)).sum(-3, keepdim=True)
    trusted = (proper | (now.log_weights < -30)).all(-3, keepdim=True) & (scatter < _SCATTER * len(shift))
    log_weights, moved, covariances = choose(trusted, pairs, _weigh_pairs(now, precision, pull)[0])
    log_pairs = log_weights + later.log_probabilities.unsqueeze(-3)
    log_probabilities = log_pairs.logsumexp(-2)
    total, merged = merge((log_pairs - log_probabilities.unsqueeze(-2)).exp(), moved, covariances, -2)
    if has is not None:
        total, merged = total * has, merged * linalg.outer(has)
    modes = Gaussian(wrap(now.filtered.modes.mean + total, union.angles), merged)
    return (
        Smoothed(modes, log_probabilities),
        Gaussian(wrap(now.mixed_mean + shift, union.angles), covariance),
        log_pairs,
    )


def _weigh_pairs(now: _Prepared, information: Tensor, pull: Tensor) -> tuple[_Pairs, Tensor]:
    """Multiply each pair's belief by ``exp(hᵀd - dᵀJd / 2)``, in the offset ``d`` from the mixed mean.

    Also returns where the product is a proper Gaussian.
    """
    information, pull = information.unsqueeze(-3), pull.unsqueeze(-3)
    eye = linalg.identity(len(pull), pull, pull.ndim - 1)
    whitening = linalg.whiten(linalg.sandwich(transpose(now.factors), information, eye))
    proper = ((whitening.scales > 0) & (whitening.scales < _WIDEST)).all(0)
    spread, resisted = matmul(now.factors, transpose(whitening.matrix * proper)), matvec(information, now.offsets)
    surprise = matvec(transpose(spread), pull - resisted)
    evidence = whitening.scales.masked_fill(~proper, 1.0).log().sum(0) + surprise.square().sum(0) / 2
    evidence = evidence + (now.offsets * (pull - resisted / 2)).sum(0)
    log_weights = (now.log_weights + evidence * proper).log_softmax(-3)
    return _Pairs(log_weights, matvec(spread, surprise), linalg.gram(spread)), proper


def smooth_bank(bank: BankOfModes, belief: BankBelief, filtered: BankBelief, series: Series) -> Record:
    unscored = torch.zeros_like(belief.log_probabilities)
    (first, best), smoothed = backward_pass(bank, filtered, series, _describe_move, unscored)
    start, successors = (first.log_probabilities.detach() + best).argmax(-2, keepdim=True), smoothed.pop("successors")
    path = bank._runner.run("path of modes", bank, Recursion(_follow, start, None, successors, series.length))[1]
    pairs = during(smoothed["pair_probabilities"], slice(-1))
    return smoothed | {"pair_probabilities": pairs, "modes": path}


def _describe_move(bank: BankOfModes, best: Tensor, step: BackwardStep) -> tuple[Tensor, Record]:
    """Also Viterbi's recursion on the smoothed chain: the ``best`` way on from each mode, and its next mode."""
    onward = (step.log_pairs - step.earlier.log_probabilities.unsqueeze(-2)).detach() + best.unsqueeze(-3)
    best, successors = onward.max(-2)
    stay = torch.arange(len(bank.modes), device=best.device).unsqueeze(-1)
    record = {
        "pair_probabilities": torch.where(step.goes_on, step.log_pairs.exp(), 0.0),
        "successors": torch.where(step.goes_on, successors, stay),
    }
    return torch.where(step.goes_on, best, 0.0), bank._describe(*step.earlier) | record


def _follow(bank: BankOfModes, mode: Tensor, _: None, successors: Tensor) -> tuple[Tensor, Tensor]:
    mode, successors = torch.broadcast_tensors(mode, successors)
    return successors.gather(0, mode[:1]), mode[0]
