"""Finding out whether inputs with our own partition count must be gathered all the same, because of their keys.

Misplaced events do not tell. Another partitioner misplaces a whole series alike, and rerouting keeps its order.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Final

from aiokafka import TopicPartition

from eci_stream.engine.events import FORECAST, LABEL, series_of
from eci_stream.formats.decoders import decoder_for
from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.lineage import Expired, Lineage
from eci_stream.settings import Settings
from eci_stream.stream.batch import Batch
from eci_stream.stream.input_queue import InputQueue
from eci_stream.stream.placement import first_misplaced
from eci_stream.stream.progress import is_of_first_release
from eci_stream.stream.resuming import Committed

# A few strays are no reason to read on one core for good.
_FEWEST_EVENTS: Final = 64
_LEAST_SHARE: Final = 0.1
_MOST_BETWEEN_SEARCHES: Final = 1 << 20
_LOOK_BACK: Final = 256
_PLACEMENT_SECONDS: Final = 45  # within a liveness probe's patience, and what matters is at a backlog's start


class SplitSearch:
    """It samples all input partitions once enough events were misplaced, and ever less often while it finds nothing."""

    def __init__(self) -> None:
        self.is_due = False
        self.apart_from: dict[TopicPartition, int] = {}  # what is before these offsets was placed by another count
        self._misplaced = 0
        self._enough = _FEWEST_EVENTS
        self._has_just_run = False
        self._checks_placement = False

    def check_placement(self) -> None:
        """Producers hear of a move's new partitions only after a while, and may have written on since the move."""
        self.is_due = self._checks_placement = True

    def comes_first(self, batches: Iterable[tuple[Batch, dict[str, int]]]) -> bool:
        """Whether these batches must stay queued for a search. Each is given with its misplaced series."""
        if not self._has_just_run:
            self._misplaced += sum(sum(map(names.__contains__, map(series_of, b.events))) for b, names in batches)
        self.is_due, self._has_just_run = self._misplaced >= self._enough, False
        return self.is_due

    async def run(self, settings: Settings, fetcher: Fetcher, committed: Committed) -> str | None:
        """Why the inputs must be gathered, if they must."""
        topics = {LABEL: settings.topics.labels, FORECAST: settings.topics.forecasts}
        kinds = {TopicPartition(t, n): kind for kind, t in topics.items() for n in range(fetcher.known_count(t))}
        offsets = await committed(list(kinds))
        if self._checks_placement:
            untouched = {tp: at for tp, at in self.apart_from.items() if tp in offsets and offsets[tp].offset == at}
            count = fetcher.known_count(settings.topics.rerouted)
            where = await first_misplaced(fetcher, untouched, count, _PLACEMENT_SECONDS)
            self._checks_placement = False
            if where:
                self.is_due = False
                return (
                    f"Input was not placed by its key and the new partition count, as on {where}. To keep it in order, "
                    "one worker reads all of the input, until `eci repartition` is run again."
                )
        events: Counter[str] = Counter()
        places: dict[str, dict[int, TopicPartition]] = defaultdict(dict)
        # A worker of the first release would never hand its input over.
        if not any(is_of_first_release(offset.metadata) for offset in offsets.values()):
            for partition, kind in kinds.items():
                done = offsets[partition].offset if partition in offsets else 0
                start = max(done - _LOOK_BACK, min(self.apart_from.get(partition, 0), done))
                found = await _sample(settings, fetcher, partition, kind, start)
                events += found
                for name in found:
                    places[name].setdefault(partition.partition, partition)
        split = [name for name, found_on in places.items() if len(found_on) > 1]
        is_split = sum(events[name] for name in split) >= max(_FEWEST_EVENTS, _LEAST_SHARE * events.total())
        self.is_due = False
        if self._misplaced >= self._enough:
            self._misplaced, self._has_just_run = 0, True
            self._enough = min(2 * self._enough, _MOST_BETWEEN_SEARCHES)
        if not is_split:
            return None
        one, other, *_ = (f"{topic}-{number}" for topic, number in places[split[0]].values())
        return (
            f"Series come on several partitions, as {split[0]!r} does on {one} and {other}. To keep their events in "
            "order, one worker reads all of the input from now on, and passes it on to the others."
        )


async def _sample(
    settings: Settings, fetcher: Fetcher, partition: TopicPartition, kind: int, start: int
) -> Counter[str]:
    """How many events each series has among some thousands from there on."""
    limits, (first, end) = settings.policy().limits, await fetcher.extent(partition)
    position = (min(max(start, first), end), 0)
    queue = InputQueue(partition, (position, Lineage()), decoder_for(settings, kind, limits), limits, _LOOK_BACK)
    try:
        await fetcher.fetch([queue.cursor])
    except Expired:
        return Counter()
    queue.decode()
    return Counter(map(series_of, queue.events))
