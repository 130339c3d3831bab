"""A move's transactions: each of a bounded size, and each with the plan as it then stands."""

from collections.abc import Iterable
from typing import Final

import msgspec

from eci_stream.engine.checkpoint import Write
from eci_stream.kafka.transactions import Transactions
from eci_stream.stream.batch import Writes
from eci_stream.stream.clock import now_ms
from eci_stream.stream.move_record import PLAN_KEY, Plan

_BYTES_PER_LOT: Final = 8 << 20


class Lots:
    def __init__(self, transactions: Transactions, changelog: str) -> None:
        self.plan: Plan | None = None
        self.writes = Writes(0, now_ms())
        self._transactions = transactions
        self._changelog = changelog
        self._size = 0

    async def add(self, topic: str, number: int, records: Iterable[Write]) -> None:
        """These stay in one transaction. It commits if it is now full."""
        for key, value in records:
            self.writes.outbox(topic, number).add(key, value)
            self._size += len(key) + len(value or b"")
        if self._size >= _BYTES_PER_LOT:
            await self.commit()

    async def commit(self) -> None:
        writes, self.writes, self._size = self.writes, Writes(0, now_ms()), 0
        if self.plan is not None:
            writes.outbox(self._changelog, 0).add(PLAN_KEY, msgspec.json.encode(self.plan))
        if writes.records:
            await self._transactions.commit(writes.records, writes.offsets)
