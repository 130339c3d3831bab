"""What it costs when one partition reads all of the input. The workers stand side by side, and take turns."""

from collections.abc import Iterator

from benchmarks.cost import versus
from benchmarks.load import PARTITIONS
from benchmarks.results import Result
from benchmarks.session import Session, follow
from benchmarks.topics import Offsets
from benchmarks.turns import Entrant, in_turns
from benchmarks.workers import Workers, prepared_workers, running_workers
from tests.stream.their_topics import grow, lag


class _Gathered(Workers):
    def catch_up(self, ends: Offsets) -> None:
        """Until the homes too have done what the reader passed on."""
        super().catch_up(ends)
        follow(self.children, lambda: lag(self.settings))


def cost(session: Session) -> Iterator[Result]:
    """CPU per event with gathered inputs, against inputs with the worker's own partition count."""
    with (
        running_workers(session, audit=False) as apart,
        prepared_workers(session, audit=False, kind=_Gathered) as gathered,
    ):
        gathered.start()
        grow(gathered.settings, gathered.settings.topics.labels, PARTITIONS + 1)
        gathered.restart()
        plain, ours = in_turns(session, Entrant(apart), Entrant(gathered))
    yield versus("CPU per event, gathered inputs, stream only", ours, "Read apart", plain)
