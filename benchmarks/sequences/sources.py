"""Seeded sources whose truth is known, and the Haar design written out as a matrix."""

import numpy as np
from scipy import sparse

# Example 1 of Roos and Yu (2009): the chance of a 1 after each context, oldest symbol first.
EXAMPLE_1 = {
    "000": 0.2,
    "100": 0.4,
    "010": 0.55,
    "00110": 0.4,
    "10110": 0.55,
    "01110": 0.55,
    "11110": 0.4,
    "01": 0.2,
    "11": 0.35,
}


def example_1_chances(depth: int = 5) -> np.ndarray:
    """The chance of a 1 after every context, read as a binary number with the oldest bit first."""
    contexts = [format(number, f"0{depth}b") for number in range(2**depth)]
    return np.array([next(p for end, p in EXAMPLE_1.items() if c.endswith(end)) for c in contexts])


def example_1(n: int, seed: int) -> np.ndarray:
    chances, state, bits = example_1_chances().tolist(), 0, []
    for uniform in np.random.default_rng(seed).random(n + 100).tolist():
        bits.append(uniform < chances[state])
        state = (2 * state + bits[-1]) % 32
    return np.array(bits[100:], np.int64)


def noisy_xor(n: int, lags: tuple[int, ...], seed: int, noise: float = 0.1) -> np.ndarray:
    """Each bit is the parity of those at `lags`, flipped with probability `noise`."""
    random = np.random.default_rng(seed)
    bits = random.integers(2, size=max(lags)).tolist()
    for flip in (random.random(n) < noise).tolist():
        bits.append((sum(bits[-lag] for lag in lags) + flip) % 2)
    return np.array(bits[max(lags) :])


def haar_matrix(bits: np.ndarray, depth: int) -> sparse.csc_matrix:
    """A row for each position from `depth` on, and a column for each context shorter than that.

    The entry is 1 or -1, by whether a 0 or a 1 came just before the context.
    """
    n = len(bits) - depth
    columns = np.empty((n, depth), np.int32)
    signs = np.empty((n, depth))
    node = np.ones(n, np.int64)
    for lag in range(1, depth + 1):
        before = bits[depth - lag : len(bits) - lag]
        columns[:, lag - 1], signs[:, lag - 1], node = node - 1, 1 - 2 * before, 2 * node + before
    rows = signs.ravel(), columns.ravel(), np.arange(n + 1) * depth
    return sparse.csr_matrix(rows, shape=(n, 2**depth - 1)).tocsc()
