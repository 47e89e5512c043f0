"""``scripts/forecasts FOLDER``: the main job's forecasts on real recordings, beside the simple rivals."""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import torch

import hybridfilt as hf

RIVALS = ("physics_tuned", "standing_still", "alpha_beta", "constant_acceleration", "ridge")
RECORDINGS = {  # the file within the folder, and the horizon
    "euroc": ("euroc/V102_20Hz.csv", 5),
    "mirror": ("mirror/Trace7199.txt", 3),
    "drone": ("drone/Trace8000.txt", 3),
    **{name: (f"{name}/tracks.csv", 5) for name in ("uav", "gliders", "hurricanes", "pedestrians", "ships")},
}


def scored(tracks: hf.Tracks, horizon: int) -> hf.Evaluation:
    tracker = hf.fit(tracks, horizon=horizon)
    return hf.evaluate({"ours": tracker, "physics_tuned": tracker.fitting.baseline}, tracks)


def transformed(tracks: hf.Tracks) -> hf.Tracks:
    """In units a thousand times smaller, far from the origin, and turned by one radian in the plane."""
    rotation, cos, sin = torch.eye(len(tracks.axes), dtype=torch.float64), math.cos(1), math.sin(1)
    rotation[:2, :2] = torch.tensor([[cos, sin], [-sin, cos]])
    return replace(tracks, position=1000 * tracks.position @ rotation + 5e6, time=60 * tracks.time)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/forecasts", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a folder for each recording")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(RECORDINGS)}")
    parser.add_argument("--transformed", action="store_true", help="also fit again in other units, origin and north")
    arguments = parser.parse_args()
    for name in arguments.names or RECORDINGS:
        if name not in RECORDINGS or not (arguments.folder / RECORDINGS[name][0]).is_file():
            parser.error(f"there is no recording {name} in {arguments.folder}")
    header = ["Recording", "horizon", "RMS error", *(f"÷ {name}" for name in RIVALS), "Coverage"]
    print("|", " | ".join([*header, *["Transformed ÷ plain"] * arguments.transformed]), "|")
    for name in arguments.names or RECORDINGS:
        path, horizon = RECORDINGS[name]
        scores = scored(tracks := hf.read_tracks(arguments.folder / path), horizon)
        error = scores["ours"]["forecast_rmse"]
        cells = [
            name,
            str(horizon),
            f"{error:.4g}",
            *(f"{error / scores[rival]['forecast_rmse']:.2f}" for rival in RIVALS),
        ]
        cells.append(f"{scores['ours']['coverage']:.1%}")
        if arguments.transformed:
            cells.append(f"{scored(transformed(tracks), horizon)['ours']['forecast_rmse'] / 1000 / error:.3f}")
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
