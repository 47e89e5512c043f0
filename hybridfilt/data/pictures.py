"""The user's picture behind the maps, and which way their y points."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

from hybridfilt.core.errors import InputError, unknown
from hybridfilt.data.tracks import Tracks

_MOST_PIXELS = 1600  # along a side, as drawn
_CONTRAST = (0.5, 99.5)  # the percentiles of a grey picture that become black and white


class Backdrop(NamedTuple):
    """What a map is drawn on.

    Attributes:
        y_down: Whether y grows down the page.
        pixels: ``(rows, columns, 3)`` from 0 to 1, top row first; or None.
        extent: The coordinates of its left, right, bottom and top edges.
    """

    y_down: bool = False
    pixels: NDArray[np.floating] | None = None
    extent: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)


def backdrops(groups: Mapping[str, Tracks], background: Any, pixel_size: Any, y_direction: Any) -> dict[str, Backdrop]:
    """That of each condition, from the keys of the same names."""
    if y_direction not in (None, "down", "up"):
        raise InputError(unknown("y_direction", y_direction, ["down", "up"]))
    if pixel_size is not None and (type(pixel_size) not in (int, float) or not 0 < pixel_size < math.inf):
        raise InputError(f"pixel_size={pixel_size} is not allowed; give a pixel's width in the tracks' units, above 0.")
    if background is None and pixel_size is not None:
        raise InputError("pixel_size is that of a picture; give background=IMAGE too, or leave it out.")
    paths = background if isinstance(background, Mapping) else dict.fromkeys(groups, background)
    paths = {str(name): path for name, path in paths.items()}
    if strangers := [name for name in paths if name not in groups]:
        raise InputError(unknown("condition in background", strangers[0], groups))
    y_down, found = y_direction == "down" or (y_direction is None and background is not None), {}
    for name, tracks in groups.items():
        if len(tracks.axes) == 1 and (background is not None or y_direction is not None):
            raise InputError("These tracks have no y, so they have no map; leave out background and y_direction.")
        path = paths.get(name)
        found[name] = Backdrop(y_down) if path is None else _placed(Path(str(path)), tracks, pixel_size, y_down)
    return found


def _placed(path: Path, tracks: Tracks, pixel_size: float | None, y_down: bool) -> Backdrop:
    """The centre of the top left pixel is at (0, 0) if y points down, and that of the bottom left one if not."""
    if pixel_size is None and tracks.position_unit not in ("", "px", "pixel", "pixels"):
        raise InputError(
            f"The tracks are in {tracks.position_unit}; give pixel_size, the width of a pixel of {path.name}."
        )
    (pixels, columns, rows), size = _read(path), pixel_size or 1.0
    low, width, height = -size / 2, size * (columns - 0.5), size * (rows - 0.5)
    x, y = tracks.position[tracks.position[:, :2].isfinite().all(1), :2].T
    if not (x.max() > x.min() and y.max() > y.min()):
        raise InputError("These tracks do not move in both x and y, so they have no map; leave out background.")
    outside = float(((x < low) | (x > width) | (y < low) | (y > height)).double().mean())
    problem = (
        f"{outside:.0%} of the positions lie outside {path.name}, which spans {columns * size:.4g} × {rows * size:.4g} "
        f"from the origin with pixel_size={size:g}; check pixel_size, and that the picture is the whole view"
    )
    if outside > 0.9:
        raise InputError(problem + ".")
    if outside > 0.02:
        warnings.warn(problem, stacklevel=2)
    return Backdrop(y_down, pixels, (low, width, height, low) if y_down else (low, width, low, height))


def _read(path: Path) -> tuple[NDArray[np.floating], int, int]:
    """The pixels to draw, and the file's width and height."""
    try:
        with Image.open(path.expanduser()) as image:
            if (frames := getattr(image, "n_frames", 1)) > 1:
                warnings.warn(f"{path.name} has {frames} frames, and the first is shown", stacklevel=2)
            is_grey = image.mode in ("1", "L", "F") or image.mode.startswith("I")
            picture = Image.fromarray(np.asarray(image).astype(np.float32)) if is_grey else image.convert("RGB")
    except FileNotFoundError:
        raise InputError(f"There is no {path}; set background to a picture.") from None
    except (UnidentifiedImageError, OSError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read {path} as a picture ({error}); save it as PNG, JPEG or TIFF.") from None
    width, height = picture.size
    picture.thumbnail((_MOST_PIXELS, _MOST_PIXELS))
    if not is_grey:
        return np.asarray(picture) / 255, width, height
    grey = np.nan_to_num(np.asarray(picture), nan=0.0, posinf=0.0, neginf=0.0)
    black, white = np.percentile(grey, _CONTRAST)
    black, white = (black, white) if white > black else (grey.min(), grey.max())
    return ((grey - black) / (white - black or 1)).clip(0, 1)[..., None].repeat(3, 2), width, height
