"""Which contexts suit a block. The encoder stores its choice, so these rules are free to change."""

import numpy as np

from haarkov._numeric.jit import kernel
from haarkov._types import Array
from haarkov.coding.mixer.contexts import BINARY, REPETITIVE, TEXT

MAX_STRIDE = 8192
_PROBES = 1024
_SAMPLE = 8192


def choose_layout(block: Array) -> int:
    """TEXT, REPETITIVE, BINARY or the length of a record."""
    controls = np.count_nonzero((block < 9) | ((block > 13) & (block < 27)))
    if controls * 100 <= len(block):
        return REPETITIVE if _is_repetitive(block) else TEXT
    return _find_stride(block) or BINARY


def _is_repetitive(block: Array) -> bool:
    """Whether most strings of four bytes in a sample have been seen in it before."""
    middle = max(0, len(block) - _SAMPLE) // 2
    sample = block[middle : middle + _SAMPLE].tobytes()
    if len(sample) < 256:
        return False
    strings = np.ndarray((len(sample) - 3,), np.uint32, sample, strides=(1,))
    return len(np.unique(strings)) * 5 < len(strings)


def _find_stride(block: Array) -> int:
    """The distance at which bytes repeat far more than at most others, or 0."""
    reach = min(MAX_STRIDE, len(block) // 4)
    if reach < 64:
        return 0
    # Runs repeat at every distance, so only the places where the byte changes are probed.
    changes = reach + 1 + np.flatnonzero(block[reach + 1 :] != block[reach:-1])
    probes = changes[:: max(1, len(changes) // _PROBES) | 1]
    repeats = np.zeros(reach, np.int16)
    _count_repeats(block, probes, repeats)
    by_distance = repeats[::-1][BINARY:].astype(np.int64)
    best, usual = int(by_distance.max()), int(np.median(by_distance[:256]))
    if best < 2 * usual + len(probes) // 16 + 8:
        return 0
    return BINARY + 1 + int(np.argmax(by_distance * 8 >= best * 7))  # the first of its multiples


@kernel
def _count_repeats(block: Array, probes: Array, repeats: Array) -> None:
    for at in probes:
        byte, before = block[at], block[at - len(repeats) : at]
        for i in range(len(repeats)):
            repeats[i] += before[i] == byte
