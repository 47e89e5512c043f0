"""The command line. Imports are late, so that --help and --version answer at once."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from hybridfilt.experiments.cli import faults, terminal

_HELP = """\
Estimate and forecast motion when the physics is only partly known.

usage: hybridfilt [-m] [FILE] [KEY=VALUE ...]
       hybridfilt inspect FILE [data.KEY=VALUE ...]
       hybridfilt compare FOLDER

{experiments}

Examples:
  hybridfilt                                   the main job on a simulated flight
  hybridfilt flight.csv horizon=5              the main job on your file
  hybridfilt inspect flight.csv                how the file would be read, without running a job
  hybridfilt cells.csv experiment=field
  hybridfilt experiment=ar3 variant=long_memory runs=50
  hybridfilt -m experiment=delayed_control method.lags=1,3,5

Keys:
  experiment, method      the job, and the filter that it uses
  physics, sensor, network, filter
                          a name, or '{{_target_: my_file.MyClass}}' with code=my_file.py
  data.dt                 the time between frames
  data.columns.track      also .time, .position, .input, .measurement, .station and .accuracy; inspect lists more
  horizon, fit_fraction   rows to forecast ahead; the leading share of each track that may tune settings
  lead                    in place of horizon, a fixed time to forecast ahead
  seed, runs, variant     for studies
  trainer.NAME            an argument of Lightning's Trainer: accelerator, devices, callbacks, logger, ...
  hydra.run.dir           where the results go (default: a dated folder under outputs/)
  overwrite, resume       true to replace an earlier run there, or to continue an interrupted one

Options:
  -m, --multirun          run every combination of comma-separated values, and compare them;
                          hydra/launcher=joblib runs them in parallel
  -c, --cfg job|hydra|all print the settings and stop
                          (--resolve fills in interpolations, and --package KEY prints one part)
  -i, --info [TOPIC]      print what Hydra finds and stop: all, config, defaults, defaults-tree, plugins, searchpath
  --config-dir FOLDER     also look for experiment/ and method/ files in FOLDER
  --config-name NAME      start from your own NAME.yaml, here or in that folder, whose defaults list config
  -h, --help, --version"""

_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_OVERRIDE = re.compile(r"\+{0,2}[A-Za-z_][\w./@-]*=.*|~[A-Za-z_][\w./@]*(=.*)?", re.DOTALL)


class _UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _UsageError(message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with ``arguments`` (by default the process's own), and return its exit status."""
    try:
        with faults.interruptible():
            return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except _UsageError as error:
        terminal.complain(f"{error}. See hybridfilt --help.")
        return 2
    except (Exception, faults.Interrupted, KeyboardInterrupt) as error:
        return faults.report_error(error)


def _dispatch(arguments: list[str]) -> int:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    parser.add_argument("-p", "--package")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("-i", "--info", nargs="?", const="all")
    parser.add_argument("-cn", "--config-name", default="config")
    parser.add_argument("-cp", "--config-path")
    parser.add_argument("-cd", "--config-dir")
    parser.add_argument("words", nargs="*")
    options = parser.parse_intermixed_args(
        [f"./{word}" if word.startswith("-") and os.path.isfile(word) else word for word in arguments]
    )
    if options.help:
        terminal.say(_HELP.format(experiments=_list_experiments()))
        return 0
    if options.version:
        from importlib.metadata import version

        terminal.say(f"hybridfilt {version('hybridfilt')}")
        return 0
    has_flags = any(value != parser.get_default(name) for name, value in vars(options).items() if name != "words")
    if options.words[:1] == ["compare"]:
        if len(options.words) != 2 or has_flags:
            raise _UsageError("compare takes one folder, which holds the runs")
        from hybridfilt.experiments.cli.compare import compare

        compare(options.words[1])
        return 0
    if options.words[:1] == ["inspect"]:
        file, overrides = _split(options.words[1:])
        if file is None or has_flags:
            raise _UsageError("inspect takes one file or folder, and only data.KEY=VALUE after it")
        from hybridfilt.experiments.cli.inspection import inspect

        inspect(file, overrides)
        return 0

    if options.info not in (None, *_TOPICS):  # it has taken the next word, which is no topic
        options.info, options.words = "all", [options.info, *options.words]
    if (options.resolve or options.package) and options.cfg is None:
        options.cfg = "job"
    if options.cfg and options.info:
        raise _UsageError("give only one of --cfg and --info")
    file, overrides = _split(options.words)
    from hybridfilt.experiments.cli.launch import launch

    return launch(file, overrides, options)


def _split(words: list[str]) -> tuple[str | None, list[str]]:
    """The file and the overrides. A leading word that could be either is the file if that exists."""
    files: list[str] = []
    overrides: list[str] = []
    for index, word in enumerate(words):
        is_file = not _OVERRIDE.fullmatch(word) or (index == 0 and os.path.isfile(word))
        (files if is_file else overrides).append(word)
    files += [word for word in overrides if files and word.lstrip("+").startswith("data.path=")]
    if len(files) > 1:
        raise _UsageError(f"Give one file, and settings as KEY=VALUE; got both {files[0]!r} and {files[1]!r}")
    return (files[0] if files else None), overrides


def _list_experiments() -> str:
    from importlib.resources import files

    import yaml

    lines: dict[bool, list[str]] = {True: ["Jobs on your data:"], False: ["Studies on simulated data:"]}
    for entry in sorted((files("hybridfilt.conf") / "experiment").iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".yaml"):
            job = yaml.safe_load(entry.read_text(encoding="utf-8")).get("job", {})
            name = f"experiment={entry.name.removesuffix('.yaml')}"
            lines[job.get("takes_file", True)].append(f"  {name:<28}{job.get('summary', '')}")
    return "\n\n".join("\n".join(group) for group in lines.values())
