"""Time the first call after an install, which compiles kernels, beside skglm's first `Lasso`.

Each run is a new process with an empty cache, and its time includes the imports.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

DATA = (
    "import numpy as np; X = np.random.default_rng(0).normal(size=(50, 9)); y = X[:, 0] + X[:, 1]"
)
README = """import haarkov
visits = [["home", "search", "item", "cart"], ["home", "item", "search", "item"]] * 50
model = haarkov.VLMC().fit(visits)
model.predict(["home", "search"]), model.log_loss(visits), model.tree()
"""
RUNS = {
    "skglm": ["-c", f"{DATA}; import skglm; skglm.Lasso(0.1).fit(X, y)"],
    "Lasso": ["-c", f"{DATA}; import haarkov; haarkov.Lasso(0.1).fit(X, y)"],
    "VLMC": ["-c", README],
    "demo": ["-m", "haarkov_cli", "demo"],
    "compile": ["-m", "haarkov_cli", "compile"],
}


def cold(arguments: list[str]) -> tuple[float, float]:
    """Seconds on the clock, and of CPU."""
    with tempfile.TemporaryDirectory() as cache:
        started, before = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run(
            [sys.executable, *arguments],
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - started, sum(os.times()[2:4]) - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=RUNS)
    names = parser.parse_args().only
    print("| First use of | Seconds | CPU seconds |\n|---|---:|---:|")
    for name in names:
        print("| {} | {:.1f} | {:.1f} |".format(name, *cold(RUNS[name])), flush=True)


if __name__ == "__main__":
    main()
