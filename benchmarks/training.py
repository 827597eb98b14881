"""Time `deepesd train` at DeepESD's size beside the last release: `training.py FOLDER [EPOCHS]`.

FOLDER gets the synthetic data of `validation.py`, and may be the same one. Run it in a git checkout.
"""

import sys
from pathlib import Path

from timing import measure, show, versions
from validation import build


def main(folder: Path, epochs: int) -> None:
    recipe, before = build(folder), None
    settings = [part for name in ("tas", "pr") for part in ("--set", f"models.{name}.training.max_epochs={epochs}")]
    for version in versions(folder):
        timing = measure(version.command("train", recipe, *settings), fresh=[version.workdir(recipe)], repeats=1)
        before = show(f"train for {epochs} epochs, {version.name}", timing, beside=before)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit("usage: training.py FOLDER [EPOCHS]")
    main(Path(sys.argv[1]).absolute(), int(sys.argv[2]) if len(sys.argv) == 3 else 4)
