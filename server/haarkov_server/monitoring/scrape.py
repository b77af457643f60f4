"""The text of /metrics, made without holding up the calls that share the event loop."""

import asyncio
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import psutil
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from haarkov_server.monitoring.monitor import Monitor

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
WORK_SECONDS = 0.0005
PAUSE_SECONDS = 0.002


@dataclass
class _OneFamily:
    family: Metric

    def collect(self) -> Iterable[Metric]:
        return [self.family]


async def scrape(monitor: Monitor) -> bytes:
    """Work in short turns. A thread would not do: it would keep the GIL for 5 ms at a time."""
    resources = await asyncio.to_thread(_resource_families, monitor.data_dir)
    parts = []
    turn_began = time.perf_counter()
    for family in chain(monitor.families(), resources):
        if family is not None:
            family.samples = [one for one in family.samples if not one.name.endswith("_created")]
            parts.append(generate_latest(_OneFamily(family)))
        if time.perf_counter() - turn_began > WORK_SECONDS:
            await asyncio.sleep(PAUSE_SECONDS)
            turn_began = time.perf_counter()
    return b"".join(parts)


def _resource_families(data: Path | None) -> list[Metric]:
    """Memory, processor time and disk. Reading them can block, so it is done in a thread."""
    server = psutil.Process()
    memory = GaugeMetricFamily(
        "haarkov_memory_resident_bytes",
        "Resident memory of the server, and of its fit workers together.",
        labels=["process"],
    )
    memory.add_metric(["server"], server.memory_info().rss)
    memory.add_metric(["workers"], _workers_memory(server))
    times = server.cpu_times()
    families = [
        memory,
        CounterMetricFamily(
            "haarkov_cpu_seconds",
            "Processor time of the server, without its workers.",
            times.user + times.system,
        ),
    ]
    if data is not None:
        with suppress(OSError):  # the other metrics matter most when the folder is gone
            families += _disk_families(data)
    return families


def _workers_memory(server: psutil.Process) -> int:
    total = 0
    for worker in server.children(recursive=True):
        with suppress(psutil.Error):
            total += worker.memory_info().rss
    return total


def _disk_families(data: Path) -> list[Metric]:
    disk = shutil.disk_usage(data)
    stored = 0
    for path in data.iterdir():
        with suppress(FileNotFoundError):
            stored += path.stat().st_size if path.is_file() else 0
    return [
        GaugeMetricFamily("haarkov_data_size_bytes", "Size of the data folder's files.", stored),
        GaugeMetricFamily("haarkov_disk_free_bytes", "Free space on the data's disk.", disk.free),
        GaugeMetricFamily("haarkov_disk_size_bytes", "Size of the data's disk.", disk.total),
    ]
