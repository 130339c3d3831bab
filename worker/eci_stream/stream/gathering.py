"""Gathered inputs: one partition, the reader, reads all of both topics, and passes each event on to its home.

Partitions read *apart*, each its own number of both topics, only while a series' events all have one number. Otherwise
no partition could put them in order, and in a backlog forecasts would run weeks ahead of their labels.

The change is made at a restore, and only `eci repartition` undoes it. Each partition commits its input positions to the
reader's changelog, in the transaction by which it gives them up. The reader starts once it has them all.
"""

import asyncio
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Final

from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.stream.progress import INPUTS, Progress, Start, source_name

READER: Final = 0

_PREFIX: Final = b"handover/"
_POLL_SECONDS: Final = 0.02


def handover_key(number: int) -> bytes:
    return b"%s%d" % (_PREFIX, number)


def has_handover(changelog: Mapping[bytes, bytes]) -> bool:
    return any(key.startswith(_PREFIX) for key in changelog)


async def await_handovers(
    numbers: Set[int], changelog: Mapping[bytes, bytes], end: Cursor, fetcher: Fetcher
) -> dict[str, Start]:
    """Where those partitions stopped reading. `changelog` is the reader's, up to `end`."""
    keys = {handover_key(number): number for number in numbers}
    found = {number: changelog[key] for key, number in keys.items() if key in changelog}
    try:
        while missing := numbers - found.keys():
            fetcher.answers.note(_PREFIX, f"The owner of partition {min(missing)} has yet to hand its input over.")
            await asyncio.sleep(_POLL_SECONDS)
            await fetcher.fetch([end])
            found |= {keys[record.key]: record.value for record in end.records if record.key in keys and record.value}
            end.records.clear()
    finally:
        fetcher.answers.note(_PREFIX, None)
    return _starts_in(found)


def handed_over(changelog: Mapping[bytes, bytes]) -> dict[str, Start]:
    """Where the partitions that have handed their input over so far stopped reading."""
    return _starts_in({int(k.removeprefix(_PREFIX)): value for k, value in changelog.items() if k.startswith(_PREFIX)})


def _starts_in(found: Mapping[int, bytes]) -> dict[str, Start]:
    return {
        source_name(role, number, READER): start
        for number, value in found.items()
        for role, start in _decode_handover(value).items()
    }


def encode_handover(progress: Progress) -> bytes:
    """It is marked as gathered because only then may a progress record lack an input."""
    return replace(progress, is_gathered=True).encode()


def _decode_handover(value: bytes) -> dict[str, Start]:
    handed = Progress.decode(value)
    return {role: (handed.positions[role], handed.lineages[role]) for role in INPUTS if role in handed.positions}
