"""Whether scraping /metrics holds up predictions on a server with 10,000 streams in memory."""

import argparse
import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import numpy as np

from benchmarks.serving.servers import haarkov_server
from haarkov_client import AsyncClient, Client

TARGET_RATIO = 5
WRITERS = 64
ROUNDS = 30


async def fill(address, streams):
    random = np.random.default_rng(0)

    async def write(client, numbers):
        for number in numbers:
            stream = await client.create_stream(f"s{number}")
            await stream.append(random.integers(0, 8, 50))

    async with AsyncClient(address) as client:
        await asyncio.gather(*(write(client, range(w, streams, WRITERS)) for w in range(WRITERS)))


def timed_scrape(url):
    began = time.perf_counter()
    with urlopen(f"{url}/metrics") as response:
        text = response.read().decode()
    return time.perf_counter() - began, text


def latencies_until(future, stream):
    seconds = []
    while not future.done():
        began = time.perf_counter()
        stream.predict(top_k=3)
        seconds.append(time.perf_counter() - began)
    return seconds


def measure(address, url):
    """Scrapes alternate with pauses of the same length, so both see the same machine."""
    during, between, scrapes = [], [], []
    with Client(address) as client, ThreadPoolExecutor(1) as pool:
        stream = client.stream("s0")
        latencies_until(pool.submit(time.sleep, 0.5), stream)
        for _ in range(ROUNDS):
            during += latencies_until(scrape := pool.submit(timed_scrape, url), stream)
            seconds, text = scrape.result()
            scrapes.append(seconds)
            between += latencies_until(pool.submit(time.sleep, seconds), stream)
    return 1000 * np.array(during), 1000 * np.array(between), 1000 * np.median(scrapes), text


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--streams", type=int, default=10_000)
    streams = parser.parse_args().streams
    with haarkov_server(preload_worker=False) as node:
        asyncio.run(fill(node.address, streams))
        url = f"http://127.0.0.1:{node.http_port}"
        during, between, scrape_ms, text = measure(node.address, url)

    series = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    loaded = float(series["haarkov_streams_loaded"])
    memory = float(series['haarkov_memory_resident_bytes{process="server"}'])
    print(f"{loaded:,.0f} streams in memory ({memory / 1e6:.0f} MB resident).")
    print(f"A scrape has {len(series):,} series and takes {scrape_ms:.0f} ms, pauses included.\n")
    print("| Predict latency | Between scrapes | During scrapes | Ratio | Target |")
    print("|---|---|---|---|---|")
    for name, percentile in (("Median", 50), ("99th percentile", 99), ("Longest", 100)):
        quiet, busy = np.percentile(between, percentile), np.percentile(during, percentile)
        verdict = "met" if busy <= TARGET_RATIO * quiet else "missed"
        target = f"at most {TARGET_RATIO}: {verdict}" if percentile == 99 else ""
        print(f"| {name} | {quiet:.2f} ms | {busy:.2f} ms | {busy / quiet:.1f} | {target} |")


if __name__ == "__main__":
    main()
