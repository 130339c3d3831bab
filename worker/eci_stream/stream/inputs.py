"""What the agent receives: each partition's fetched forecasts and labels."""

from aiokafka import TopicPartition

from eci_stream.engine.events import FORECAST, LABEL, REPAIRS
from eci_stream.engine.merge import merge
from eci_stream.engine.policy import Limits
from eci_stream.formats.decoders import decoder_for
from eci_stream.kafka.lineage import Lineage
from eci_stream.settings import Settings
from eci_stream.stream.batch import Batch
from eci_stream.stream.input_queue import InputQueue
from eci_stream.stream.orders import merge_up_to_order
from eci_stream.stream.origins import Position, Rerouted
from eci_stream.stream.progress import SOURCES, Start


class PartitionInput:
    """One partition's labels, forecasts and rerouted events, in a queue each, fetched and not yet processed."""

    def __init__(self, settings: Settings, number: int, limits: Limits, starts: dict[str, Start]) -> None:
        self.number = number
        self.outcomes_end = 0  # the offset after the partition's last outcome, which a repair notes for the audit
        topics = settings.topics
        decoders = self.decoders = (decoder_for(settings, LABEL, limits), decoder_for(settings, FORECAST, limits))
        share = _share_of(settings.batch_events)
        self.queues = [
            InputQueue(
                TopicPartition(getattr(topics, source), number), starts[source], decoder, limits, share, decoders
            )
            for source, decoder in zip(SOURCES, (*decoders, None), strict=True)
        ]

    @property
    def positions(self) -> dict[str, Position]:
        return {source: queue.position for source, queue in zip(SOURCES, self.queues, strict=True)}

    @property
    def lineages(self) -> dict[str, Lineage]:
        return {source: queue.cursor.lineage for source, queue in zip(SOURCES, self.queues, strict=True)}

    def limit_batches(self, events: int) -> None:
        for queue in self.queues:
            queue.share = _share_of(events)

    def decode(self) -> Batch:
        """Decode the records that still need it, and merge the events whose order is certain. They stay queued."""
        usable = [count for queue in self.queues if (count := queue.usable()) is not None]
        if len(usable) < len(self.queues) or not any(usable):
            return Batch(self.number, [], [0] * len(self.queues))
        events = [queue.events for queue in self.queues]
        if not self.queues[-1].orders:
            return Batch(self.number, *merge(events, usable))
        merged, taken = merge_up_to_order(events, usable, self.outcomes_end)
        if merged and merged[0].kind in REPAIRS and self._has_rejections_before(merged[0].origin):
            # An empty batch takes them. In the repair's own, they would bring a deleted series' health back.
            merged, taken = [], [0] * len(self.queues)
        return Batch(self.number, merged, taken)

    def _has_rejections_before(self, order: Rerouted) -> bool:
        ends = (*(order.after or ()), order.record.offset)
        return any(queue.has_rejections_before(end) for queue, end in zip(self.queues, ends, strict=True))


def _share_of(batch_events: int) -> int:
    return max(batch_events // 2, 1)
