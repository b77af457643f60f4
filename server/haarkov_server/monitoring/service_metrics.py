"""The metrics of the server as a whole."""

from itertools import product
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from haarkov_server.monitoring.observer import FitOutcome, RefitOutcome

LATENCY_BUCKETS = (
    *(0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025),
    *(0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60),
)
FIT_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3600)


class ServiceMetrics:
    """On a registry of its own, so that two servers can share a process."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        self._rpcs = Counter(
            "haarkov_rpc_requests",
            "Calls ended, by gRPC status.",
            ["service", "method", "code"],
            registry=registry,
        )
        self._rpc_seconds = Histogram(
            "haarkov_rpc_duration_seconds",
            "Time to answer a call that does not stream.",
            ["service", "method"],
            buckets=LATENCY_BUCKETS,
            registry=registry,
        )
        self.commit_seconds = Histogram(
            "haarkov_commit_duration_seconds",
            "Time to make a group of appends durable.",
            buckets=LATENCY_BUCKETS,
            registry=registry,
        )
        self.store_failures = Counter(
            "haarkov_store_failures",
            "Transactions (read or write) that found the store unavailable, or met the timeout.",
            ["access", "cause"],
            registry=registry,
        )
        self.rollbacks = Counter(
            "haarkov_store_rollbacks", "Streams found to have lost writes.", registry=registry
        )
        self.snapshot_failures = Counter(
            "haarkov_snapshot_failures", "Snapshots that could not be stored.", registry=registry
        )
        self.appends = Counter("haarkov_appends", "Appends committed.", registry=registry)
        self.symbols = Counter(
            "haarkov_symbols", "Symbols appended to all streams.", registry=registry
        )
        self.streams = Gauge("haarkov_streams_loaded", "Streams in memory.", registry=registry)
        self.fits = Counter(
            "haarkov_fits",
            "Fits ended: a refit as promoted, not_promoted, failed or cancelled, and a remote fit "
            "as succeeded, failed or cancelled.",
            ["kind", "outcome"],
            registry=registry,
        )
        self.fit_seconds = Histogram(
            "haarkov_fit_duration_seconds",
            "Time taken by a fit that made a model.",
            ["kind"],
            buckets=FIT_BUCKETS,
            registry=registry,
        )
        self.queued = Gauge(
            "haarkov_fits_queued", "Fits that wait for a worker.", ["kind"], registry=registry
        )
        self.running = Gauge("haarkov_fits_running", "Fits at work.", ["kind"], registry=registry)
        self._by_call: dict[tuple[str, str, bool], tuple[Counter, Histogram | None]] = {}
        self._start_at_zero()

    def count_rpc(self, method: str, code: str, seconds: float, streaming: bool) -> None:
        series = self._by_call.get((method, code, streaming))
        if series is None:  # looking labels up costs more than counting
            service, _, name = method.strip("/").rpartition("/")
            latency = None if streaming else self._rpc_seconds.labels(service, name)
            series = self._rpcs.labels(service, name, code), latency
            self._by_call[method, code, streaming] = series
        series[0].inc()
        if series[1] is not None:
            series[1].observe(seconds)

    def count_fit(self, kind: str, outcome: RefitOutcome | FitOutcome, seconds: float) -> None:
        self.fits.labels(kind, outcome).inc()
        if outcome not in ("failed", "cancelled"):
            self.fit_seconds.labels(kind).observe(seconds)

    def _start_at_zero(self) -> None:
        """Prometheus cannot see the increase of a series that begins at 1."""
        for access, cause in product(("read", "write"), ("timeout", "unavailable")):
            self.store_failures.labels(access, cause)
        for kind, outcomes in (("refit", RefitOutcome), ("remote", FitOutcome)):
            for metric in (self.fit_seconds, self.queued, self.running):
                metric.labels(kind)
            for outcome in get_args(outcomes):
                self.fits.labels(kind, outcome)
