"""What PostgreSQL and HAProxy cost over the embedded store, and how evenly streams spread.

    python -m benchmarks serving cluster

It needs the cluster extra, PostgreSQL and HAProxy; `make cluster` installs them. Everything runs on
this machine's loopback, and both databases sync every commit to the disk of the temporary folder.
"""

import argparse
import asyncio
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
import psycopg

from benchmarks.serving.servers import NO_REFITS, haarkov_server, metric
from deploy.local_cluster.cluster import Cluster
from deploy.local_cluster.parts import Node
from deploy.local_cluster.processes import Process
from haarkov_client import AsyncClient, Client

ROUNDS = 5
BATCH = 1000
WRITERS = 32
STREAMS = 1000
SETTINGS = {"preload_worker": False, "log_level": "warning"}
SYMBOLS = np.random.default_rng(0).zipf(1.5, 100 * BATCH) % 20


def median_ms(call: Callable[[], object], count: int) -> float:
    seconds = []
    for _ in range(count):
        started = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - started)
    return 1000 * statistics.median(seconds)


async def concurrent_appends(address: str, prefix: str, each: int = 25) -> float:
    """Appends a second, of one symbol each, with every writer on a stream of its own."""
    async with AsyncClient(address) as client:

        async def write(stream, count):
            for symbol in SYMBOLS[:count].tolist():
                await stream.append([symbol])

        names = [f"{prefix}-{number}" for number in range(WRITERS)]
        streams = [await client.create_stream(name, refit=NO_REFITS) for name in names]
        await asyncio.gather(*(write(stream, 1) for stream in streams))
        started = time.perf_counter()
        await asyncio.gather(*(write(stream, each) for stream in streams))
        return WRITERS * each / (time.perf_counter() - started)


def one_round(address: str, name: str) -> list[float]:
    with Client(address) as client:
        stream = client.create_stream(name, refit=NO_REFITS)
        stream.append([0])
        batches = SYMBOLS[: 40 * BATCH].reshape(-1, BATCH).tolist()
        started = time.perf_counter()
        for batch in batches:
            stream.append(batch)
        rate = len(batches) * BATCH / (time.perf_counter() - started)
        append = median_ms(lambda: stream.append([1]), 100)
        predict = median_ms(lambda: stream.predict(top_k=5), 300)
    return [rate, append, asyncio.run(concurrent_appends(address, name)), predict]


def compare(embedded: Node, cluster: Cluster) -> None:
    addresses = [embedded.address, cluster.nodes[0].address, cluster.address]
    rounds = [  # interleaved, so that a change in the machine's load falls on all alike
        [one_round(address, f"round-{number}-{route}") for route, address in enumerate(addresses)]
        for number in range(ROUNDS)
    ]
    rows = [
        (f"Appends of {BATCH:,} symbols, symbols/s", ",.0f", "at least 0.5"),
        ("Append of one symbol, median ms", ".2f", ""),
        (f"{WRITERS} writers on {WRITERS} streams, appends/s", ",.0f", ""),
        ("Predict, median ms", ".2f", ""),
    ]
    print("| | SQLite | PostgreSQL, one node | HAProxy, three nodes | HAProxy / SQLite | Target |")
    print("|---|--:|--:|--:|--:|---|")
    for (label, form, target), figures in zip(rows, np.median(rounds, axis=0).T, strict=True):
        cells = " | ".join(format(figure, form) for figure in figures)
        print(f"| {label} | {cells} | {figures[2] / figures[0]:.2f} | {target} |")


def cpu_seconds(*processes: Process) -> float:
    parents = [psutil.Process(process.pid) for process in processes]
    family = [each for parent in parents for each in (parent, *parent.children())]
    return sum(sum(each.cpu_times()[:4]) for each in family)  # with the children that have ended


def usage(cluster: Cluster) -> dict[str, np.ndarray]:
    with psycopg.connect(cluster.store) as connection:
        [(disk, log)] = connection.execute(
            "SELECT pg_database_size(current_database()), pg_current_wal_insert_lsn() - '0/0'"
        )
    figures = {
        "streams": [metric(node, "haarkov_streams_loaded") for node in cluster.nodes],
        "memory": sum(psutil.Process(node.pid).memory_info().rss for node in cluster.nodes),
        "disk": disk,
        "log": log,
        "nodes": cpu_seconds(*cluster.nodes),
        "database": cpu_seconds(cluster.postgres),
        "proxy": cpu_seconds(cluster.proxy),
    }
    return {name: np.array(figure, float) for name, figure in figures.items()}


def each_stream(cluster: Cluster, work: Callable[[Client, str], object]) -> dict[str, np.ndarray]:
    """What the cluster spends for each of the streams, when they get `work` one at a time."""
    before = usage(cluster)
    with Client(cluster.address) as client:
        for number in range(STREAMS):
            work(client, f"device-{number}")
    return {name: (after - before[name]) / STREAMS for name, after in usage(cluster).items()}


def capacity(cluster: Cluster) -> None:
    first, batch = SYMBOLS[:100].tolist(), SYMBOLS[:BATCH].tolist()
    new = each_stream(cluster, lambda c, name: c.create_stream(name, refit=NO_REFITS).append(first))
    small = each_stream(cluster, lambda c, name: c.stream(name).append([1]))
    large = each_stream(cluster, lambda c, name: c.stream(name).append(batch))

    counts = new["streams"] * STREAMS
    spread = ", ".join(f"{count:.0f}" for count in counts)
    print(f"\n{STREAMS:,} streams on three nodes: {spread}.", end=" ")
    print(f"The fullest has {counts.max() / counts.mean():.2f} times the mean.\n")
    print(f"| Cost of | A new stream of 100 symbols | An append of 1 | An append of {BATCH:,} |")
    print("|---|--:|--:|--:|")
    for label, name, scale in [
        ("Node's memory, kB", "memory", 1e-3),
        ("Database's disk, kB", "disk", 1e-3),
        ("Database's write-ahead log, kB", "log", 1e-3),
        ("Node's CPU, ms", "nodes", 1e3),
        ("Database's CPU, ms", "database", 1e3),
        ("Proxy's CPU, ms", "proxy", 1e3),
    ]:
        cells = " | ".join(f"{scale * cost[name]:.2f}" for cost in (new, small, large))
        print(f"| {label} | {cells} |")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        haarkov_server(**SETTINGS) as embedded,
        Cluster(Path(folder), workers=0, settings=SETTINGS) as cluster,
    ):
        compare(embedded, cluster)
        capacity(cluster)


if __name__ == "__main__":
    main()
