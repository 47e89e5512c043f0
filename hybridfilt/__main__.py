"""The entry point of ``hybridfilt`` and ``python -m hybridfilt``."""

import sys

from hybridfilt.experiments.cli.command import main

if __name__ == "__main__":
    sys.exit(main())
