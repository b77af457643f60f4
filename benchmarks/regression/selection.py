"""Time the choice of alpha on tall data beside scikit-learn, with each library's defaults.

Times are the best of the same number of runs, taken in turn, in CPU seconds on one thread.
"""

import argparse
import time

import numpy as np
from sklearn.linear_model import LassoCV, LassoLarsIC
from threadpoolctl import threadpool_limits

import haarkov
from benchmarks.regression.problems import seeded

REPEATS = 3


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    problem = seeded("lasso", 100_000, 100)
    print(
        "| Haarkov | Order of X | Seconds | scikit-learn | Seconds | Ratio |\n" + "|---" * 6 + "|"
    )
    for pair in (haarkov.LassoCV(), LassoCV()), (haarkov.LassoIC(), LassoLarsIC("bic")):
        for order in "CF":
            X, times = np.array(problem.X, order=order), np.empty((REPEATS + 1, 2))
            for repeat, which in np.ndindex(times.shape):
                started = time.process_time()
                pair[which].fit(X, problem.y)
                times[repeat, which] = time.process_time() - started
            own, theirs = times[1:].min(axis=0)  # the first run loads kernels
            names = [type(model).__name__ for model in pair]
            cells = f"`{names[0]}` | {order} | {own:.2f} | `{names[1]}` | {theirs:.2f}"
            print(f"| {cells} | {theirs / own:.1f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
