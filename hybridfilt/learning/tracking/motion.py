"""What the recent motion of a track says about where it goes: linear taps, and two radial-basis networks.

x and y are treated as a plane, so nothing here depends on which way is north. Tensors are batch first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import join_batch_first
from hybridfilt.core.part import Part
from hybridfilt.core.settings import MATRIX, POSITIVE, VECTOR, Values

TAPS = 40  # past changes of velocity
FURTHER_TAPS = 4  # the velocity, the innovation, the velocity turned left, and the velocity for another lead
ALL_TAPS = 2  # in the output of `MotionExperts`, the column of the taps together, after those of the two networks
CENTRES = 150
HEADING_LAGS = (1, 2, 3, 5, 8, 13)
_LINEAR_SHARE = 0.3  # of a network's inputs, beside its basis functions
_NEIGHBOURHOOD = 0.5  # the sharpness, over scaled positions, with which earlier headings at a place are averaged


class Motion(NamedTuple):
    """A track at one row.

    Attributes:
        position: ``(..., d)``, filtered.
        innovation: ``(..., d)``, the measurement less that position.
        strides: ``(..., TAPS + 1, d)``, the filtered velocities, newest first, times the usual lead.
        lead: ``(..., 1)``, the time to forecast ahead, in usual leads.
    """

    position: Tensor
    innovation: Tensor
    strides: Tensor
    lead: Tensor


def tap_features(motion: Motion) -> Tensor:
    """Displacements ``(..., d, TAPS + FURTHER_TAPS)``, each of which gets one weight.

    They span standing still, damped motion, constant acceleration, a steady bias to one side, and any autoregression.
    """
    strides, lead = motion.strides * motion.lead.unsqueeze(-1), motion.lead
    stride = strides[..., 0, :]
    further = [stride, motion.innovation.expand_as(stride), _turned_left(stride), stride * (lead - 1)]
    return torch.cat([strides[..., :-1, :] - strides[..., 1:, :], torch.stack(further, -2)], -2).mT


def back_to_measurement(features: Tensor) -> Tensor:
    """The correction that leads back to the last measurement, from anything that ends in `tap_features`."""
    return features[..., 1 - FURTHER_TAPS] - features[..., -FURTHER_TAPS]


def _turned_left(vectors: Tensor) -> Tensor:
    if vectors.shape[-1] == 1:
        return torch.zeros_like(vectors)
    return torch.cat([-vectors[..., 1:2], vectors[..., :1], torch.zeros_like(vectors[..., 2:])], -1)


def heading_of(strides: Tensor) -> Tensor:
    """The unit vector along the motion in the plane, or along the one axis."""
    plane = strides[..., :2]
    return plane * plane.square().sum(-1, keepdim=True).clamp_min(torch.finfo(plane.dtype).tiny).rsqrt()


def turned(vectors: Tensor, heading: Tensor, back: bool = False) -> Tensor:
    """``vectors`` in the frame of the ``heading``, which is ahead, left and up; or ``back`` from that frame."""
    if vectors.shape[-1] == 1:
        return vectors
    (x, y), (cos, sin) = vectors[..., :2].split(1, -1), heading.split(1, -1)
    sin = -sin if back else sin
    return join_batch_first([cos * x + sin * y, cos * y - sin * x, vectors[..., 2:]], -1)


def heading_inputs(motion: Motion) -> Tensor:
    """The velocity and its changes in the frame of the heading, so that all turns look alike; and the lead."""
    newest = motion.strides[..., :1, :]
    changes = newest - motion.strides[..., HEADING_LAGS, :]
    vectors = turned(torch.cat([newest, changes], -2), heading_of(newest))
    return join_batch_first([vectors.flatten(-2), motion.lead - 1], -1)


def map_inputs(motion: Motion) -> Tensor:
    return join_batch_first([motion.position, motion.strides[..., 0, :]], -1)


class RadialNetwork(Part):
    """Gaussian bumps at ``centres`` and a bounded linear path, on ``(inputs - offset) × scale``."""

    offset: Tensor
    scale: Tensor
    centres: Tensor
    sharpness: Tensor
    weights: Tensor

    def __init__(self, offset: Values, scale: Values, centres: Values, sharpness: Values, weights: Values) -> None:
        super().__init__()
        self._declare("offset", offset, VECTOR)
        self._declare("scale", scale, VECTOR)
        self._declare("centres", centres, MATRIX)
        self._declare("sharpness", sharpness, POSITIVE)
        self._declare("weights", weights, MATRIX)

    def basis(self, inputs: Tensor) -> Tensor:
        scaled = (inputs - self.offset) * self.scale
        bumps = (-self.sharpness * _squared_distances(scaled, self.centres)).exp()
        return torch.cat([bumps, _LINEAR_SHARE * scaled.clamp(-3, 3)], -1)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.basis(inputs) @ self.weights


def _squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    return (points.square().sum(-1, keepdim=True) + centres.square().sum(-1) - 2 * points @ centres.mT).clamp_min(0)


def heading_agreement(network: RadialNetwork, motion: Motion) -> Tensor:
    """From 0 to 1 ``(..., 1)``: how well the heading agrees with that of earlier tracks at this place."""
    axes = motion.position.shape[-1]
    place = ((map_inputs(motion) - network.offset) * network.scale)[..., :axes]
    nearness = (-_NEIGHBOURHOOD * _squared_distances(place, network.centres[:, :axes])).softmax(-1)
    usual = nearness @ heading_of(network.centres[:, axes:])
    cosine = (usual * heading_of(motion.strides[..., 0, :])).sum(-1, keepdim=True)
    return (2.5 * cosine + 0.5).clamp(0, 1)


class MotionExperts(Part):
    """Three corrections to a forecast, fitted to all tracks together.

    Args:
        taps: ``(d, TAPS + FURTHER_TAPS)``, the weights of `tap_features` for each axis.
        heading: a network on `heading_inputs`, whose output is in the frame of the heading.
        place: a network on `map_inputs`.
    """

    taps: Tensor

    def __init__(self, taps: Values, heading: RadialNetwork, place: RadialNetwork) -> None:
        super().__init__()
        self._declare("taps", taps, MATRIX)
        self.heading, self.place = heading, place

    @classmethod
    def zero(cls, axes: int) -> "MotionExperts":
        """Experts of the usual shapes that correct nothing."""

        def network(inputs: int) -> RadialNetwork:
            zeros = torch.zeros
            return RadialNetwork(zeros(inputs), zeros(inputs), zeros(CENTRES, inputs), 0, zeros(CENTRES + inputs, axes))

        heading = network(axes * (1 + len(HEADING_LAGS)) + 1)
        return cls(torch.zeros(axes, TAPS + FURTHER_TAPS), heading, network(2 * axes))

    def forward(self, motion: Motion, scale: Tensor) -> Tensor:
        """``(..., d, 3 + taps)`` in units of ``scale``: the two networks, the taps together, and each tap alone."""
        features = tap_features(motion) / scale.unsqueeze(-1)
        by_heading = turned(self.heading(heading_inputs(motion)), heading_of(motion.strides[..., 0, :]), back=True)
        by_place = self.place(map_inputs(motion)) * heading_agreement(self.place, motion)
        experts = [by_heading * motion.lead, by_place * motion.lead, (features * self.taps).sum(-1)]
        return torch.cat([torch.stack(torch.broadcast_tensors(*experts), -1), features], -1)
