"""The servers and the data of the service's benchmarks."""

import signal
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from deploy.local_cluster.parts import Node
from deploy.local_cluster.processes import Process
from haarkov_client import RefitPolicy

NO_REFITS = RefitPolicy(manual=True)
PAGES = ["home", "search", "results", "item", "reviews", "cart", "address", "pay", "help", "exit"]


def text() -> str:
    """A few hundred thousand characters of English, which every Python has."""
    return "".join(dict.fromkeys(topics.values()))


def clicks(count: int, seed: int = 0) -> list[str]:
    """Page names from one fixed chain of order 2."""
    size = len(PAGES)
    chances = np.random.default_rng(0).dirichlet(np.full(size, 0.2), size * size).cumsum(axis=1)
    follows = [row.searchsorted(np.arange(1000) / 1000).tolist() for row in chances]
    pages, context = [], 0
    for draw in np.random.default_rng(seed).integers(1000, size=count).tolist():
        page = follows[context][draw]
        pages.append(PAGES[page])
        context = context % size * size + page
    return pages


@contextmanager
def started(process: Process) -> Iterator[Process]:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # or the process would be left behind
    try:
        process.start()
        process.wait_until_ready(900)
        yield process
    finally:
        process.stop()


@contextmanager
def haarkov_server(**settings: object) -> Iterator[Node]:
    """`haarkov serve` with the default settings for streams, on SQLite in a temporary folder."""
    settings |= {"log_level": "warning", "preload_regression": False}
    with tempfile.TemporaryDirectory() as folder:
        node = Node(Path(folder), "data", settings)
        with started(node):
            yield node


def metric(node: Node, name: str) -> float:
    with urllib.request.urlopen(f"http://127.0.0.1:{node.http_port}/metrics") as response:
        families = text_string_to_metric_families(response.read().decode())
    return sum(s.value for family in families for s in family.samples if s.name == name)


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---", *["--:"] * (len(header) - 2), "---"], *rows):
        print(f"| {' | '.join(cells)} |")
    print(flush=True)
