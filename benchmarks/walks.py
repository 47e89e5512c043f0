"""Simulated cells for testing `find_source`. They share no model with it: they are persistent and of unequal speed, and
some rest, jitter and get lost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

VIEW = 200.0
Drift = Callable[[np.ndarray], np.ndarray]  # the mean velocity (cells, 2) of a moving cell at these positions


class Recording(NamedTuple):
    """``positions`` is ``(cells, frames, 2)``, with NaN after a track's end. ``source`` is the true one, if any."""

    positions: torch.Tensor
    source: np.ndarray | None = None


def walk(
    rng: Generator, starts: np.ndarray, drift: Drift | None = None, edge: str = "open", untidy: bool = False
) -> torch.Tensor:
    """30 steps at a typical speed of 2 along each axis.

    Args:
        edge: ``"open"``; ``"crop"`` ends a track where it leaves the view; ``"box"`` and ``"dish"`` are walls.
        untidy: cells rest for half the time, steps have heavy tails, positions jitter, and tracks end at random.
    """
    cells = len(starts)
    speed = 2 * np.exp(rng.normal(0, 0.5, (cells, 1)))
    velocity, rows = speed * rng.normal(size=starts.shape), [starts]
    resting = untidy & (rng.uniform(size=(cells, 1)) < 0.5)
    for _ in range(30):
        kick = rng.standard_t(3, starts.shape) / 3**0.5 if untidy else rng.normal(size=starts.shape)
        velocity = 0.8 * velocity + 0.6 * speed * kick + (0 if drift is None else 0.2 * drift(rows[-1]))
        resting = resting ^ (untidy & (rng.uniform(size=(cells, 1)) < 0.1))
        position = rows[-1] + velocity * ~resting
        if edge == "box":
            velocity = np.where((position < 0) | (position > VIEW), -velocity, velocity)
            position = VIEW - abs(VIEW - abs(position))
        if edge == "dish":
            outside = np.linalg.norm(position - VIEW / 2, axis=1, keepdims=True) > 40
            position, velocity = np.where(outside, rows[-1], position), np.where(outside, -velocity, velocity)
        rows.append(position)
    tracks = np.stack(rows, 1)
    if untidy:
        tracks += rng.normal(0, 0.5, tracks.shape)
        tracks[np.arange(31) >= 3 + rng.exponential(25, (cells, 1))] = np.nan
    if edge == "crop":
        tracks[((tracks < 0) | (tracks > VIEW)).any(-1).cumsum(1) > 0] = np.nan
    return torch.tensor(tracks)


def anywhere(rng: Generator, cells: int = 80) -> np.ndarray:
    return rng.uniform(0, VIEW, (cells, 2))


def clusters(rng: Generator) -> np.ndarray:
    return rng.uniform(50, 150, (3, 2))[rng.integers(3, size=80)] + rng.normal(0, 12, (80, 2))


def in_dish(rng: Generator) -> np.ndarray:
    return VIEW / 2 + 40 * np.sqrt(rng.uniform(size=(80, 1))) * headings(rng, 80)


def headings(rng: Generator, count: int) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi, count)
    return np.stack([np.cos(angle), np.sin(angle)], 1)


def towards(source: np.ndarray, profile: Callable[[np.ndarray], np.ndarray | float]) -> Drift:
    def drift(position: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(source - position, axis=1, keepdims=True)
        return profile(distance) * (source - position) / distance

    return drift


def wound(profile: Callable, place: str = "inside", untidy: bool = False) -> Callable[[Generator], Recording]:
    """120 cells about a source that is ``"inside"`` the view, on its ``"edge"``, or 20 to 80 ``"outside"`` it."""

    def make(rng: Generator) -> Recording:
        x = {"inside": rng.uniform(40, 160), "edge": VIEW, "outside": VIEW + rng.uniform(20, 80)}[place]
        source = np.array([x, rng.uniform(40, 160)])
        return Recording(walk(rng, anywhere(rng, 120), towards(source, profile), "crop", untidy), source)

    return make


def strip(rng: Generator) -> Recording:
    """Untidy cells in a band 70 wide, about a source anywhere across it."""
    source = np.array([rng.uniform(0, 70), rng.uniform(60, 140)])
    tracks = walk(rng, anywhere(rng, 150) * [0.35, 1], towards(source, lambda r: 2.0), "crop", True)
    tracks[(tracks[..., 0] > 70).cumsum(1) > 0] = torch.nan
    return Recording(tracks, source)


def cut(rng: Generator) -> Recording:
    """A wound 60 long, whose nearest point draws each cell. Its centre counts as the source."""
    centre, half = rng.uniform(60, 140, 2), np.array([0.0, 30.0])

    def drift(position: np.ndarray) -> np.ndarray:
        return towards(position.clip(centre - half, centre + half), lambda r: 1.5)(position)

    return Recording(walk(rng, anywhere(rng, 120), drift, "crop"), centre)


def two_sources(rng: Generator) -> Recording:
    offset = 60 * headings(rng, 1)[0]
    pulls = [towards(VIEW / 2 + side * offset, lambda r: 4 * np.exp(-r / 50)) for side in (-1, 1)]
    return Recording(walk(rng, anywhere(rng, 200), lambda position: pulls[0](position) + pulls[1](position), "crop"))


def uniform(speed: float, starts: Callable, edge: str, untidy: bool = False) -> Callable[[Generator], Recording]:
    def make(rng: Generator) -> Recording:
        velocity = speed * headings(rng, 1)
        return Recording(walk(rng, starts(rng), lambda position: velocity, edge, untidy))

    return make


CONTROLS = {
    "three clusters": lambda rng: Recording(walk(rng, clusters(rng))),
    "cropped view": lambda rng: Recording(walk(rng, anywhere(rng), edge="crop")),
    "crowded corner": lambda rng: Recording(walk(rng, rng.exponential(30, (80, 2)).clip(0, 199), edge="box")),
    "round dish": lambda rng: Recording(walk(rng, in_dish(rng), edge="dish")),
    "untidy, cropped": lambda rng: Recording(walk(rng, anywhere(rng, 150), edge="crop", untidy=True)),
    "20 untidy cells": lambda rng: Recording(walk(rng, anywhere(rng, 20), edge="crop", untidy=True)),
}
DRIFTS = {
    "weak drift": uniform(0.6, clusters, "open"),
    "strong drift, cropped": uniform(2.0, anywhere, "crop"),
    "drift, untidy": uniform(2.0, anywhere, "crop", untidy=True),
}
# Only the even pull is among the profiles that are fitted.
SOURCES = {
    "even pull": wound(lambda r: 1.0),
    "half of that pull": wound(lambda r: 0.5),
    "ring": wound(lambda r: 2.5 * np.exp(-(((r - 70) / 25) ** 2) / 2)),
    "sharp limit": wound(lambda r: 2.0 * (r < 80)),
    "power law, untidy": wound(lambda r: 4 / (1 + r / 60), untidy=True),
    "strip, untidy": strip,
    "long cut": cut,
    "on the edge, power law": wound(lambda r: 3 / (1 + r / 80), "edge"),
    "outside, even pull": wound(lambda r: 1.5, "outside"),
    "outside, bell": wound(lambda r: 3 * np.exp(-((r / 110) ** 2) / 2), "outside"),
    "outside, ring, untidy": wound(lambda r: 4 * np.exp(-(((r - 120) / 50) ** 2) / 2), "outside", untidy=True),
}
OTHERS = {"two sources": two_sources}
