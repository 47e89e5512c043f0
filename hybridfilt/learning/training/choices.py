"""What is learned, and how fast."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from hybridfilt.core.constraints import freeze, learnable_paths, make_learnable, paths_of
from hybridfilt.core.errors import InputError, unknown
from hybridfilt.core.part import named_settings
from hybridfilt.core.settings import Constraint
from hybridfilt.learning.training.options import Options

NETWORK_PARTS = ("network", "encoder", "decoder")


def learnable_names(parts: Mapping[str, nn.Module], also: list[str], options: Options) -> list[str]:
    """The paths, such as ``physics.noise``, of the parameters, the noise levels and ``also``, as the options amend."""
    whole = nn.ModuleDict(parts)
    paths = list(dict.fromkeys([*paths_of(whole), "network"]))
    chosen = learnable_paths(whole)
    chosen |= {name for name, _, _ in named_settings(whole) if name.endswith("noise")}
    chosen |= {*also, *([] if "network" in parts else ["network"])}
    for key, change in (("learn", chosen.update), ("freeze", chosen.difference_update)):
        for pattern in map(str, getattr(options, key)):
            if key == "learn" and pattern == "prior.mean" and options.loss == "simulation":
                continue  # no optimiser moves it: it follows the fitted starts
            if not (named := [path for path in paths if fnmatchcase(path, pattern) or path.startswith(f"{pattern}.")]):
                raise InputError(unknown(f"name in {key}", pattern, paths))
            change(named)
    return [path for path in paths if path in chosen and not (path == "network" and "network" in parts)]


def parameter_groups(
    parts: Mapping[str, nn.Module], names: list[str], sizes: Mapping[str, float], options: Options
) -> list[dict[str, Any]]:
    """Make those of ``names`` learnable that ``parts`` has, freeze the rest, and return the optimiser's groups.

    Adam moves a number by about its learning rate, so each rate is scaled by the size of a change that matters:
    from ``sizes``, or 1 for a logarithm, or a share of the value itself. Beside a network the physics moves slower.
    """
    whole = freeze(nn.ModuleDict(parts))
    present, rate = {*paths_of(whole), *parts}, options.physics_rate * (0.3 if "network" in parts else 1)
    constraints = {name: setting.constraint for name, _, setting in named_settings(whole)}
    groups: list[dict[str, Any]] = []
    for name in filter(present.__contains__, names):
        taken = {id(parameter) for group in groups for parameter in group["params"]}
        make_learnable(whole, name)
        fresh = [
            parameter for parameter in whole.parameters() if parameter.requires_grad and id(parameter) not in taken
        ]
        if not fresh:
            continue
        if name.startswith(NETWORK_PARTS):
            groups.append({"name": name, "params": fresh, "lr": options.rate, "weight_decay": options.weight_decay})
            continue
        size = 0.3 * (float(fresh[0].detach().square().mean().sqrt()) or 1.0)
        if constraints.get(name, Constraint.REAL) is not Constraint.REAL:
            size = 2.0 if name.endswith("noise") else 1.0
        groups.append({"name": name, "params": fresh, "lr": rate * sizes.get(name, size)})
    return groups
