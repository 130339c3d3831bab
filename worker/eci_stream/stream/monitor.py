"""What the worker knows about itself: its metrics, and whether it is alive and ready."""

import logging
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Final

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from eci_stream.audit.status import AuditStatus
from eci_stream.calibration.feed_watch import REASONS
from eci_stream.engine.published import STATES
from eci_stream.kafka.answers import Answers
from eci_stream.stream.compaction_log import CompactionLog
from eci_stream.stream.logs import WarningLog

if TYPE_CHECKING:
    from eci_stream.stream.batch import Counts
    from eci_stream.stream.partition import PartitionState

log = logging.getLogger(__name__)

_QUIET_SECONDS: Final = 5  # a fetch answers at least twice a second
_REPEAT_SECONDS: Final = 15
_STALL_SECONDS: Final = 90  # longer than a transaction may take
_BATCH_BUCKETS: Final = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60)


class Monitor(Collector):
    """The metrics, and what the stream waits for. No metric has a label per series.

    The event loop writes it, and the HTTP thread reads it.
    """

    def __init__(self, streaming: bool, audit: AuditStatus | None) -> None:
        self.partitions: Mapping[int, PartitionState] = {}
        self.answers = Answers()
        self.is_committing = False
        self.batch_limit = 0
        self.obstacle: str | None = None  # why a running stream could not commit now
        self._log_wait_at = time.monotonic() + _QUIET_SECONDS
        self._streaming = streaming
        self._audit = audit
        self._waiting_for: str | None = "its start" if streaming else None
        self._heard_at = self._ticked_at = time.monotonic()

        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(self)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"eci_{name}", meaning, labels, registry=registry)

        events = counter("events", "Valid events taken from each input.", "source")
        self._events = [events.labels(source) for source in ("labels", "forecasts", "rerouted")]
        expired = counter("expired_events", "Events whose other half never came.", "kind")
        self._expired_forecasts, self._expired_labels = expired.labels("forecast"), expired.labels("label")
        self._rejected = counter("rejected_events", "Events sent to the rejected topic.", "reason")
        self._skipped = counter("skipped_records", "Tombstones and deletes on a mapped or compacted input.", "reason")
        self._skipped.labels("tombstone")  # so that the metric is served from the start
        self._compacted = counter("compacted_records", "Input records that compaction removed before they were read.")
        self._compaction_log = CompactionLog()
        warnings = counter("feed_warnings", "Series found to need a setting; each is counted once a day.", "reason")
        self._warnings = {reason: warnings.labels(reason) for reason in REASONS}  # from 0, so that the first one shows
        self._warning_log = WarningLog()
        self._duplicates = counter("duplicate_events", "Events seen before, and ignored.")
        self._rerouted = counter("rerouted_events", "Events that arrived on another partition than their series'.")
        self._unkeyed = counter("unkeyed_records", "Input records with no key.")
        self._intervals = counter("intervals", "Intervals published.")
        self._outcomes = counter("outcomes", "Outcomes published.")
        self._judged = counter("judged_intervals", "Calibrated intervals whose label came, counted once per level.")
        self._misses = counter("misses", "Judged intervals that missed, counted once per level.")
        self._batch_seconds = Histogram(
            "eci_batch_seconds", "From taking a batch to its commit.", buckets=_BATCH_BUCKETS, registry=registry
        )

    def count(self, counts: "Counts", seconds: float) -> None:
        self._batch_seconds.observe(seconds)
        self._warning_log.write(counts.warnings)
        self._compaction_log.write(counts.compacted, counts.reusing_keys)
        amounts = [
            *zip(self._events, counts.taken, strict=True),
            *((self._rejected.labels(reason), count) for reason, count in counts.rejections.items()),
            *((self._skipped.labels(reason), count) for reason, count in counts.skipped.items()),
            *((self._warnings[warning.reason], 1) for warning in counts.warnings),
            (self._compacted, counts.compacted.total()),
            (self._rerouted, counts.rerouted),
            (self._unkeyed, counts.unkeyed),
            (self._intervals, counts.intervals),
            (self._outcomes, counts.outcomes),
            (self._duplicates, counts.duplicates),
            (self._expired_forecasts, counts.expired_forecasts),
            (self._expired_labels, counts.expired_labels),
            (self._judged, counts.judged),
            (self._misses, counts.misses),
        ]
        for counter, amount in amounts:
            if amount:
                counter.inc(amount)

    def wait_for(self, what: str | None) -> None:
        self._waiting_for = what
        self.heard_from_kafka()

    def heard_from_kafka(self) -> None:
        self._heard_at = time.monotonic()

    def tick(self) -> None:
        self._ticked_at = time.monotonic()

    def log_a_long_wait(self) -> None:
        now = time.monotonic()
        if (what := self.why_stream_waits()) is None:
            self._log_wait_at = now + _QUIET_SECONDS
        elif now > self._log_wait_at:
            self._log_wait_at = now + _REPEAT_SECONDS
            log.warning("Waiting for %s", what)

    def why_unhealthy(self) -> str | None:
        """A reason to restart the process. Waiting for a service, or for a long recovery, is none."""
        now = time.monotonic()
        if self._streaming and now - self._ticked_at > _STALL_SECONDS:
            return f"stalled: the event loop has not run for {now - self._ticked_at:.0f} s"
        if self._streaming and self._waiting_for is None and now - self._heard_at > _STALL_SECONDS:
            return f"stalled: nothing fetched from Kafka for {now - self._heard_at:.0f} s"
        return None

    def why_stream_waits(self) -> str | None:
        quiet = self._streaming and time.monotonic() - self._heard_at > _QUIET_SECONDS
        silence = ("Kafka to commit" if self.is_committing else "Kafka") if quiet else None
        what, trouble = self._waiting_for or silence or self.obstacle, self.answers.latest_trouble()
        return f"{what.removesuffix('.')}. {trouble}" if what and trouble else what

    def why_not_ready(self) -> str | None:
        if what := self.why_stream_waits():
            return f"the stream is waiting for {what}"
        if self._audit is not None and (self._audit.waiting_for or not self._audit.connected):
            return f"the audit writer is waiting: {self._audit.waiting_for or 'starting'}"
        return self.why_unhealthy()

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("eci_ready", "1 if /readyz answers 200.", int(self.why_not_ready() is None))
        if self._streaming:
            states = list(self.partitions.values())
            series = [series for state in states for series in list(state.engine.series.values())]
            waiting = sum(one.waiting_count for one in series)
            queues = [queue for state in states for queue in state.input.queues]
            lag = sum(max(queue.cursor.end - queue.position[0], 0) for queue in queues)
            yield GaugeMetricFamily("eci_partitions", "Partitions whose state this worker holds.", len(states))
            yield GaugeMetricFamily("eci_series", "Series held.", len(series))
            by_state = GaugeMetricFamily("eci_series_by_state", "Series in each state of health.", labels=["state"])
            for name in STATES:
                by_state.add_metric([name], sum(state.health.counts[name] for state in states))
            yield by_state
            yield GaugeMetricFamily("eci_waiting_events", "Forecasts and labels waiting for each other.", waiting)
            yield GaugeMetricFamily("eci_consumer_lag_records", "Input records not processed yet.", lag)
            yield GaugeMetricFamily("eci_batch_limit_events", "The most events that a batch takes.", self.batch_limit)
            throttled = self.answers.throttled_seconds
            yield CounterMetricFamily("eci_throttled_seconds", "Pauses that Kafka's quotas imposed.", throttled)
        if (audit := self._audit) is not None:
            yield GaugeMetricFamily("eci_audit_connected", "1 if the audit writer is connected.", int(audit.connected))
            yield GaugeMetricFamily("eci_audit_lag_records", "Records not in Postgres yet.", audit.lag)
            yield CounterMetricFamily("eci_audit_records", "Records stored in Postgres.", audit.written)
            failures = audit.pruning_failures
            yield CounterMetricFamily("eci_audit_pruning_failures", "Times that retention failed.", failures)
