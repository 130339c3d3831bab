"""Reads a published topic, seeing only what the worker has committed."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from time import monotonic, sleep
from typing import Any, Generic, Self, TypeVar

import orjson

from eci_stream.client.connection import client_options, kafka_errors, require_topics
from eci_stream.errors import EciError
from eci_stream.formats.published import in_json
from eci_stream.kafka.login import login_for
from eci_stream.settings import Settings

log = logging.getLogger(__name__)

Published = TypeVar("Published")

_POLL_MS = 200
_RECOUNT_MS = 2000  # how soon partitions that were added are noticed
_ANSWER_MS = 10_000


class Subscription(Generic[Published]):
    """An iterator of events that starts where the topic stood when it was made. Close it, or use `with`."""

    def __init__(
        self,
        settings: Settings,
        topic: str,
        *,
        series: str | None = None,
        group: str | None = None,
        from_start: bool = False,
        idle_seconds: float | None = None,
    ) -> None:
        from kafka import KafkaConsumer

        require_topics(settings, topic)
        self._settings, self._topic, self._series = settings, topic, series
        self._group, self._idle_seconds = group, idle_seconds
        self._handled: dict[Any, int] = {}
        self._has_warned = False
        self._events = self._read()
        with kafka_errors(settings, f"subscribe to {topic}"):
            self._consumer = KafkaConsumer(
                **client_options(settings),
                group_id=group,
                isolation_level="read_committed",
                enable_auto_commit=False,
                auto_offset_reset="earliest",
                fetch_max_wait_ms=_POLL_MS,
                metadata_max_age_ms=_RECOUNT_MS,
            )
            try:
                self._start(from_start)
            except BaseException:
                self._consumer.close()
                raise

    def _start(self, from_start: bool) -> None:
        consumer, partitions = self._consumer, self._partitions()
        ends = {} if from_start else consumer.end_offsets(partitions)
        if self._group is None:
            consumer.assign(partitions)
            for partition, end in ends.items():
                consumer.seek(partition, end)
        else:
            # Only a new group starts at the end. To any other, a partition that was added is unread.
            if all(consumer.committed(partition) is None for partition in ends):
                self._handled = dict(ends)
                self._commit()
            consumer.subscribe([self._topic])

    def _partitions(self) -> list[Any]:
        from kafka import TopicPartition

        return [TopicPartition(self._topic, number) for number in self._consumer.partitions_for_topic(self._topic)]

    def _read(self) -> Iterator[Published]:
        last_record = monotonic()
        while True:
            with kafka_errors(self._settings, f"read {self._topic}"):
                fetched = self._fetch()
            for partition, records in fetched.items():
                for record in records:
                    if (event := self._wanted(record)) is not None:
                        yield event
                    # Only now that the caller asks for the next one: a crash while handling it must not lose it.
                    self._handled[partition] = record.offset + 1
            if fetched:
                last_record = monotonic()
            elif self._idle_seconds is not None and monotonic() - last_record >= self._idle_seconds:
                with kafka_errors(self._settings, f"read {self._topic}"):
                    if self._has_read_all():
                        return
                last_record = monotonic()

    def _fetch(self) -> dict[Any, list[Any]]:
        """Empty during an outage, which kafka-python waits out by itself only outside a group."""
        from kafka.errors import KafkaError

        from eci_stream.kafka.failures import NoLogin, explain

        try:
            self._commit()
            if self._group is None and len(partitions := self._partitions()) > len(self._consumer.assignment()):
                self._consumer.assign(partitions)  # the others keep their places, and new ones start at theirs
            fetched: dict[Any, list[Any]] = self._consumer.poll(timeout_ms=_POLL_MS)
        except KafkaError as error:
            cause = explain(error, self._settings)
            # Narrower than `remedy_for`, which would have a corrupt record read again for ever.
            if not (error.retriable or isinstance(cause, NoLogin)):
                raise
            if not self._has_warned:
                log.warning("Cannot read %s, and will keep trying. %s", self._topic, cause)
            self._has_warned = True
            sleep(_POLL_MS / 1000)
            return {}
        self._has_warned = self._has_warned and not fetched
        return fetched

    def _has_read_all(self) -> bool:
        """Silence may be an outage, so only Kafka's word ends a subscription."""
        if (login := login_for(self._settings)) and login.failure:
            raise EciError(f"Could not read {self._topic}. {login.failure}")
        consumer, assigned = self._consumer, list(self._consumer.assignment())
        ends = consumer.end_offsets(assigned or self._partitions(), timeout_ms=_ANSWER_MS)
        return bool(assigned) and all(
            (consumer.position(partition, timeout_ms=_ANSWER_MS) or 0) >= ends[partition] for partition in assigned
        )

    def _wanted(self, record: Any) -> Any:
        try:
            is_interval = self._topic == self._settings.topics.intervals
            event = orjson.loads(in_json(record.value, "interval" if is_interval else "outcome"))
            return event if self._series is None or fnmatchcase(event["series"], self._series) else None
        except (ValueError, KeyError, TypeError):
            raise EciError(
                f"The record at {record.topic} partition {record.partition} offset {record.offset} "
                "was not written by the worker."
            ) from None

    def _commit(self) -> None:
        from kafka.errors import CommitFailedError, RebalanceInProgressError
        from kafka.structs import OffsetAndMetadata

        if self._group and self._handled:
            offsets = {partition: OffsetAndMetadata(at, "", -1) for partition, at in self._handled.items()}
            # After a rebalance another member owns these partitions, and reads the events again.
            with suppress(CommitFailedError, RebalanceInProgressError):
                self._consumer.commit(offsets)
        self._handled = {}

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Published:
        return next(self._events)

    def close(self) -> None:
        with kafka_errors(self._settings, f"leave {self._topic}"):
            try:
                self._commit()
            finally:
                self._consumer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
