"""Time and memory of one synthetic CORDEX-ML-Bench domain at its real size: `ml_bench.py FOLDER`."""

import sys
from pathlib import Path

from timing import CHECKOUT, gigabytes_in, measure, show

sys.path.append(str(CHECKOUT))
from tests.ml_bench import write_domain

EPOCHS = 3


def main(folder: Path) -> None:
    data, out = folder / "data", folder / "out"
    if not data.exists():
        one = {"experiments": ["ESD_pseudo_reality"], "horizons": ["end_century"]}
        write_domain(data, "ALPS", years=20, coarse=16, fine=128, **one)
    short = [f"models.{name}.training.max_epochs={EPOCHS}" for name in ("pr", "tasmax")]
    script = [sys.executable, CHECKOUT / "production" / "ml-bench.py", data, out, *short]
    show(f"{EPOCHS} epochs of two models, and 4 files", measure(script, [out], repeats=1))
    files = out / "predictions"
    show("the 4 files alone", measure(script, [files], repeats=1), remark=f"{gigabytes_in(files):.1f} GB written")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
