"""The sweeps tutorial's picture of TensorBoard. It needs Chromium on the PATH, and ``scripts/setup optuna``."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from PIL import Image
from tensorboard.program import TensorBoard

from hybridfilt.experiments.cli import command

SEARCH = Path("outputs/search")  # where the tutorial's command writes


def screenshot(tutorial: str) -> Image.Image:
    """Run the tutorial's Optuna search in the present folder, and show it in a browser with no window."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        sys.exit("The picture of TensorBoard needs Chromium on the PATH.")
    (search,) = re.findall(r"scripts/setup optuna\nscripts/run (.*?)```", tutorial, re.DOTALL)
    if not SEARCH.exists() and (status := command.main(shlex.split(search.replace("\\\n", " ")))):
        sys.exit(status)
    board, picture = TensorBoard(), Path("tensorboard.png").resolve()
    board.configure(logdir=str(SEARCH.resolve()), host="localhost", port=0, load_fast="false")
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--hide-scrollbars"]
    view = ["--window-size=1500,720", "--virtual-time-budget=20000", f"--screenshot={picture}"]
    subprocess.run([browser, *flags, *view, board.launch()], check=True, capture_output=True, timeout=120)
    return Image.open(picture).convert("RGB")
