"""The IMM smoother. Batch last; in pairs of modes, the earlier one is on axis -3 and the later on axis -2.

A mode shows mostly in later measurements, so the backward pass weighs modes by them, and not by the transitions alone.
For each later mode ``j``, an RTS step turns its mixed start into a smoothed one. The ratio of those two Gaussians is
the likelihood of all later measurements as a function of the state. Multiplied into each earlier mode's filtered
belief, it gives that pair's posterior and its weight.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import join, tree_map
from hybridfilt.core.linalg import matmul, matvec, transpose
from hybridfilt.filters.base import choose
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Recorder, Series, blocks, during
from hybridfilt.filters.gaussian.smoother import Reversal
from hybridfilt.filters.imm.mixing import Union, merge

if TYPE_CHECKING:
    from hybridfilt.filters.imm.bank import IMM

_WIDEST = 2.0  # how many times wider than its filtered belief a pair's posterior may be, in standard deviations
_SCATTER = 2.0  # how many times the smoothed start's variance the pairs' means may scatter by


class Smoothed(NamedTuple):
    """Each mode's smoothed belief at one step."""

    modes: Gaussian
    log_probabilities: Tensor


class BackwardStep(NamedTuple):
    """All that the smoother knows of the move from step ``time`` to the next."""

    time: int
    earlier: Smoothed
    later: Smoothed
    starts: Gaussian  # the smoothed state at ``time``, given each later mode
    reversal: Reversal  # each later mode's prediction and RTS gain
    log_pairs: Tensor
    goes_on: Tensor | None  # (tracks,): False where the track has ended by the later step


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


def backward_pass(bank: "IMM", filtered: Any, series: Series) -> Iterator[BackwardStep]:
    """Walk back over the ``filtered`` beliefs of all steps, as the bank's loop records them."""
    last = during(filtered, -1)
    later = Smoothed(bank._gathered(last.groups), last.log_probabilities)
    cells = len(later.modes.mean) ** 2 * len(bank.modes) ** 2 * series.tracks
    for block in reversed(blocks(series.length - 1, cells)):
        beliefs = bank._block(filtered, block)
        prepared = _prepare(bank, beliefs, bank._frame(series.steps.during(slice(block.start + 1, block.stop + 1))))
        for time in reversed(range(block.start, block.stop)):
            now = _at(prepared, time - block.start)
            earlier, starts, log_pairs = _step_back(bank._union, now, later)
            goes_on = None if series.lengths is None else time + 1 < series.lengths
            if goes_on is not None:
                earlier = choose(goes_on, earlier, now.filtered)
            yield BackwardStep(time, earlier, later, starts, now.reversal, log_pairs, goes_on)
            later = earlier


def _prepare(bank: "IMM", beliefs: Any, frame: Any) -> _Prepared:
    union, modes = bank._union, bank._gathered(beliefs.groups)
    mixed, log_weights = bank._mix(beliefs, frame)
    start, pairs = bank._gathered(mixed.groups), union.pairs(modes)
    offsets = wrap(pairs.mean + (modes.mean - start.mean).unsqueeze(-3), union.angles)
    precision = linalg.gram(transpose(linalg.whiten(start.covariance).matrix))
    filtered = Smoothed(modes, beliefs.log_probabilities)
    return _Prepared(
        filtered,
        start.mean,
        precision,
        bank._reverse(mixed, frame),
        log_weights,
        offsets,
        linalg.cholesky(pairs.covariance),
    )


def _at(prepared: _Prepared, index: int) -> _Prepared:
    modes = tree_map(lambda leaf: leaf.select(-3, index), prepared[:4])
    pairs = tree_map(lambda leaf: leaf.select(-4, index), prepared[4:])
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


def smooth_bank(bank: "IMM", belief: Any, series: Series) -> tuple[Any, Record]:
    belief, record = bank._loop(belief, series, lambda belief: {"belief": belief})
    filtered = record.pop("belief")
    states, pairs, modes = Recorder(series.length, backwards=True), [], len(bank.modes)
    states.add(bank._report(belief))
    # Viterbi's recursion on the smoothed chain: the best way on from each mode, and which mode it takes next.
    last = belief.log_probabilities.detach()
    best, stay, successors = torch.zeros_like(last), torch.arange(modes, device=last.device).unsqueeze(-1), []
    for step in backward_pass(bank, filtered, series):
        states.add(bank._describe(*step.earlier))
        onward = (step.log_pairs - step.earlier.log_probabilities.unsqueeze(-2)).detach() + best.unsqueeze(-3)
        best, successor = onward.max(-2)
        pair = step.log_pairs.exp()
        if step.goes_on is not None:
            best, successor, pair = best * step.goes_on, torch.where(step.goes_on, successor, stay), pair * step.goes_on
        last = step.earlier.log_probabilities.detach()
        pairs.append(pair.unsqueeze(-2))
        successors.append(successor)
    path = [(last + best).argmax(-2, keepdim=True)]
    for successor in reversed(successors):
        path.append(successor.gather(-2, path[-1]))
    record["pair_probabilities"] = join(pairs[::-1], -2) if pairs else last.new_zeros(modes, modes, 0, series.tracks)
    return belief, record | states.result() | {"modes": torch.cat(path, -2)}
