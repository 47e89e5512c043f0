"""A further process of a distributed run, started by :func:`hybridfilt.experiments.processes.with_workers`."""

import os
import pickle
import sys
import threading
import traceback
from pathlib import Path


def main(meeting: Path, size: int) -> None:
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    from hybridfilt.experiments import processes
    from hybridfilt.experiments.cli import faults, runner

    rank = int(os.environ["LOCAL_RANK"])
    config = pickle.loads((meeting / "orders").read_bytes())
    with runner.quiet():
        device = runner.placement(config).strategy.root_device
        (meeting / f"{rank}.ready").touch()
        with processes.connected(device, rank, size, (meeting / "store").as_uri()):
            try:
                runner.follow(device)
            except Exception as error:  # recorded before the connection closes, which is when rank 0 looks
                traceback.print_exc()
                if line := faults.explain(error):
                    (meeting / f"{rank}.mistake").write_text(line, encoding="utf-8", errors="replace")
                (meeting / f"{rank}.failed").touch()
                os._exit(1)


def _leave_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
