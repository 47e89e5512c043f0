"""Backward simulation (Godsill, Doucet and West, 2004), over a filter whose particles are Gaussians.

Given a path's next state and mode, a particle is drawn in proportion to its weight, the chance of that switch, and the
density of its prediction there. The state is then drawn from that particle's Gaussian, given the next state. Only the
*predicted* covariance is inverted, so the process noise may be singular, and every path obeys the dynamics.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import join, tree_leaves, tree_map
from hybridfilt.core.loops import Recorder
from hybridfilt.filters.base import choose
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Series, blocks, during
from hybridfilt.filters.gaussian.projections import project
from hybridfilt.filters.particle import streams
from hybridfilt.filters.particle.cloud import Cloud, draw_index, memberships, pick, pick_stacked, take
from hybridfilt.filters.particle.modes import Motion, each
from hybridfilt.filters.particle.summaries import CloudFilter

HISTORY_CELLS = 2**24  # a longer history of clouds is not kept, but made again from checkpoints


class Paths(NamedTuple):
    points: Tensor  # (n, paths, tracks)
    modes: Tensor  # (paths, tracks)


def smooth_cloud(engine: CloudFilter, cloud: Cloud, series: Series) -> tuple[Cloud, Record]:
    cloud, record, history = _forward(engine, cloud, series)
    learned = tree_map(lambda leaf: leaf.unsqueeze(-2), cloud.learned)
    step_models, recorder, later = engine._step_models(series.steps), Recorder(series.length, backwards=True), None
    for time, filtered in zip(reversed(range(series.length)), map(engine._proposal.flattened, history), strict=True):
        mixture = engine._proposal.mixture(filtered, engine._angles())
        uniform = streams.uniforms(streams.branch(filtered.streams), len(mixture.mean) + 1, engine.paths)
        normal = streams.normals(uniform[1:], mixture.mean)
        if later is None:
            later = _last(filtered, mixture, uniform[0], normal)
        else:
            step_model = step_models(time + 1)
            motions = engine._modes.motions(engine.models, step_model, learned)
            parents = _parents(filtered, mixture, later, motions, step_model.transitions, uniform[0])
            later = Paths(_earlier(mixture, parents, later, motions, normal), take(filtered.modes, parents))
            if series.lengths is not None:
                later = choose(time + 1 < series.lengths, later, _last(filtered, mixture, uniform[0], normal))
        points = wrap(later.points, engine._angles())
        even = torch.full_like(points[0], -math.log(engine.paths))
        drawn = {"paths": points[: len(engine.names)].transpose(0, 1), "path_modes": later.modes}
        recorder.add(engine._moments(Cloud(points, None, later.modes, None, even, filtered.streams)) | drawn)
    return cloud, record | recorder.result()


def _forward(engine: CloudFilter, cloud: Cloud, series: Series) -> tuple[Cloud, Record, Iterator[Cloud]]:
    """The last cloud, the filter's record, and all clouds from last to first, of which about ``2 √time`` are held."""
    cells = sum(leaf.numel() for leaf in tree_leaves(cloud))
    segments = blocks(series.length, cells, max(HISTORY_CELLS, cells * math.isqrt(series.length)))
    starts, records, kept = list[Cloud](), [], list[Cloud]()

    def run(start: Cloud, segment: slice) -> tuple[Cloud, Record]:
        def describe(cloud: Cloud) -> Record:
            kept.append(cloud)
            return engine._diagnostics(cloud)

        kept.clear()
        lengths = None if series.lengths is None else series.lengths - segment.start
        part = Series(during(series.observations, segment), series.steps.during(segment), lengths)
        return engine.run_steps(start, part, describe)

    def backwards() -> Iterator[Cloud]:
        yield from reversed(kept)
        for start, segment in zip(starts[-2::-1], segments[-2::-1], strict=True):
            run(start, segment)
            yield from reversed(kept)

    for segment in segments:
        starts.append(cloud)
        cloud, record = run(cloud, segment)
        records.append(record)
    return cloud, tree_map(lambda *leaves: join(leaves, -2), *records), backwards()


def _last(cloud: Cloud, mixture: Gaussian, uniform: Tensor, normal: Tensor) -> Paths:
    """Draws from the filter, where nothing follows."""
    running = cloud.weights.T.cumsum(-1)
    parents = torch.searchsorted(running.contiguous(), (uniform.T * running[:, -1:]).contiguous()).T
    parents = parents.clamp_max(running.shape[-1] - 1)
    spread = linalg.matvec(linalg.cholesky(take(mixture.covariance, parents)), normal)
    return Paths(take(mixture.mean, parents) + spread, take(cloud.modes, parents).expand_as(parents))


def _parents(
    cloud: Cloud, mixture: Gaussian, later: Paths, motions: Sequence[Motion], transitions: Tensor, uniform: Tensor
) -> Tensor:
    """A particle for each path. The whitened errors of all pairs are one product of matrices, ``[W, -W m] [x; 1]``."""
    (size, count, tracks), origin, angles = cloud.points.shape, later.points[:, :1], motions[0].mapping.angles

    def whitened(motion: Motion) -> tuple[Tensor, Tensor]:
        projection = project(motion.mapping, mixture)
        whitening = linalg.whiten(projection.covariance(motion.mapping.noise_at(mixture.mean)))
        shift = linalg.matvec(whitening.matrix, wrap(origin - projection.mean, angles))
        return join([whitening.matrix, shift.unsqueeze(1)], 1), whitening.log_normalizer().unsqueeze(0)

    maps, normalizers = zip(*each(whitened, motions), strict=True)
    errors = torch.cat(maps, 1).permute(3, 1, 0, 2).flatten(2).nan_to_num(0.0, 0.0, 0.0)
    valid = torch.stack([matrix.sum((0, 1)).isfinite() for matrix in maps])
    logs = cloud.log_weights + pick_stacked(transitions, cloud.modes).log() + join(normalizers, 0)
    logs = logs.masked_fill(~valid, -math.inf).permute(2, 0, 1).contiguous()
    offsets = torch.cat([wrap(later.points - origin, angles), torch.ones_like(later.points[:1])])
    features = (memberships(later.modes, len(motions)).unsqueeze(1) * offsets).flatten(0, 1).permute(2, 1, 0)
    parents = []
    for block in blocks(features.shape[1], size * count * tracks):
        distance = (features[:, block] @ errors).square_().unflatten(-1, (size, count)).sum(-2)
        own = logs.gather(1, later.modes.T[:, block, None].expand(-1, -1, count))
        parents.append(draw_index(own.add_(distance, alpha=-0.5).softmax(-1), uniform.T[:, block], -1))
    return torch.cat(parents, 1).T


def _earlier(mixture: Gaussian, parents: Tensor, later: Paths, motions: Sequence[Motion], normal: Tensor) -> Tensor:
    """Each path's state, from its parent's Gaussian given the path's next state."""
    chosen = Gaussian(take(mixture.mean, parents), take(mixture.covariance, parents))

    def drawn(motion: Motion) -> Tensor:
        projection, noise = project(motion.mapping, chosen), motion.mapping.noise_at(chosen.mean)
        gain = linalg.whiten(projection.covariance(noise)).divide(projection.cross())
        mean = chosen.mean + linalg.matvec(gain, wrap(later.points - projection.mean, motion.mapping.angles))
        return mean + linalg.matvec(linalg.cholesky(projection.posterior(gain, noise)), normal)

    points = pick(each(drawn, motions), later.modes)
    return torch.where(points.sum(0).isfinite(), points, chosen.mean)
