"""Snapshots, the journal, and the checkpoint that combines them."""

import json
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import astuple
from xxhash import xxh3_64_digest

from eci_stream.calibration.spec import Calibration, from_stored
from eci_stream.engine.checkpoint import Checkpoint
from eci_stream.engine.core import Engine
from eci_stream.engine.events import forecast_event
from eci_stream.engine.journal import decode_entry, encode_entries
from eci_stream.engine.policy import Policy
from eci_stream.engine.snapshot import dump_series, load_series
from eci_stream.engine.stored import StateError
from tests.engine.events import HOUR, OGD, any_event, engine, forecast, label, pairs

BROKER_RECORD_LIMIT = 1_048_588
POLICIES = [
    Policy(default=calibration, remembered_times=2, label_wait_ms=10 * HOUR, idle_expiry_ms=20 * HOUR)
    for calibration in (
        Calibration(),
        Calibration(floor=0, levels=(0.5, 0.9), correction_wait_hours=6),
        Calibration(method="eci", levels=(0.5, 0.9)),
        Calibration(method="eci", lead_horizons=True),
    )
]
POLICIES.append(replace(POLICIES[0], default=from_stored({"method": "eci-auto"}), join_rules=1))


class Log:
    """A compacted topic."""

    def __init__(self):
        self.latest, self.written, self.largest, self.journal = {}, 0, 0, []

    def apply(self, checkpoint, events, now=0):
        output = checkpoint.engine.apply(events, now)
        entries, writes = checkpoint.record(events, now)
        self.journal += entries.values()
        for key, value in writes:
            size = len(key) + len(value or b"")
            self.written, self.largest = self.written + size, max(self.largest, size)
            self.latest[key] = value
        return output

    def restore(self, policy):
        checkpoint = Checkpoint(Engine(policy))
        if self.latest:
            list(checkpoint.restore({key: value for key, value in self.latest.items() if value is not None}))
        return checkpoint


steps = st.tuples(st.lists(any_event, min_size=1, max_size=12), st.sampled_from([0, 0, 1, 1, 2, 3, 4]), st.booleans())


@pytest.mark.slow
@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(steps, max_size=20))
def test_a_restart_after_any_batch_changes_nothing_and_the_journal_replays_to_the_same(steps):
    log, steady, published = Log(), Engine(POLICIES[0]), []
    checkpoint = log.restore(steady.policy)
    for number, (events, policy, restart) in enumerate(steps):
        now = number * 8 * HOUR
        if restart:
            steady.policy = POLICIES[policy]
            checkpoint = log.restore(steady.policy)
        for batch in (lambda: events, lambda: steady.upkeep(now, 99)):  # noqa: B023
            expected, output = steady.apply(applied := batch(), now), log.apply(checkpoint, applied, now)
            assert (output.intervals, output.outcomes) == (expected.intervals, expected.outcomes)
            published += output.outcomes
    auditor = Engine(Policy())
    assert [outcome for entry in log.journal for outcome in auditor.replay(decode_entry(entry)).outcomes] == published


@pytest.mark.slow
def test_a_week_of_five_minute_forecasts_on_48_horizons_fits_the_default_record_size():
    log = Log()
    checkpoint = log.restore(Policy())
    events = [forecast_event("a", step * 300_000, 1.0, 0, horizon) for step in range(2016) for horizon in range(48)]
    assert log.apply(checkpoint, events).refusals == []
    assert max(log.largest, *map(len, log.journal)) < BROKER_RECORD_LIMIT
    restored = log.restore(Policy()).engine
    assert restored.series["a"].waiting_count == 96_768
    assert dump_series(restored, "a") == dump_series(checkpoint.engine, "a")


def test_the_log_stays_the_size_of_the_state_and_its_bytes_per_event_ignore_what_waits():
    def run(waiting):
        log = Log()
        checkpoint = log.restore(Policy())
        log.apply(checkpoint, [forecast(20_000 + hour) for hour in range(waiting)])
        log.written = 0
        for start in range(0, 10_000, 10):
            log.apply(checkpoint, pairs(range(start, start + 10)))
        live = sum(len(value) for value in log.latest.values() if value)
        assert live < 2 * len(dump_series(checkpoint.engine, "a")) + 5000
        return log.written

    assert run(waiting=1000) < 1.15 * run(waiting=100)


def test_a_backlog_puts_snapshots_off_for_a_few_batches_and_restores_the_same_after_each():
    log, names = Log(), [f"s{number}" for number in range(50)]
    checkpoint, snapshots = log.restore(Policy(OGD)), set()

    def live_entries():
        return sum(key.startswith(b"journal/") and value is not None for key, value in log.latest.items())

    for start in range(0, 1400, 100):
        log.apply(checkpoint, [event for name in names for event in pairs(range(start, start + 100), series=name)])
        snapshots.add(log.latest.get(b"series/0/s0"))
        assert live_entries() <= 16
        restored = log.restore(Policy(OGD)).engine
        assert all(dump_series(restored, name) == dump_series(checkpoint.engine, name) for name in names)
    assert len(snapshots - {None}) == 2
    log.apply(checkpoint, [event for name in names for event in pairs(range(1400, 1430), series=name)])
    assert live_entries() == 0


def stored():
    log = Log()
    checkpoint = log.restore(Policy())
    log.apply(checkpoint, [*pairs(range(30)), forecast(40), label(50), forecast(1, series="b")])
    for hour in (41, 42, 43):
        log.apply(checkpoint, [forecast(hour), forecast(hour, series="b")])
    return log


def test_a_log_that_lacks_any_of_its_keys_is_refused():
    keys = [key for key, value in stored().latest.items() if value]
    assert {key.split(b"/")[0] for key in keys} == {b"checkpoint", b"policy", b"series", b"journal"}
    for key in keys:
        log = stored()
        del log.latest[key]
        with pytest.raises(StateError, match="damaged"):
            log.restore(Policy())


def test_each_format_from_a_newer_release_is_refused():
    for key, value in stored().latest.items():
        if value and not key.startswith(b"policy"):
            log = stored()
            is_snapshot = key.startswith(b"series")
            log.latest[key] = value[:12] + b"\3" + value[13:] if is_snapshot else value.replace(b'"v":2', b'"v":3')
            with pytest.raises(StateError, match="newer release"):
                log.restore(Policy())


def mutate(data, rng):
    at = rng.randrange(min(len(data), rng.choice([600, len(data)])))
    return data[:at] + rng.choice([rng.randbytes(1), b"", b"null", b"-", b"[", b"9"]) + data[at + rng.randrange(3) :]


def test_a_damaged_snapshot_is_always_noticed():
    blob, rng = dump_series(stored().restore(Policy()).engine, "a"), random.Random(1)
    for changed in {b"", blob[:9], blob[:-1], *(mutate(blob, rng) for _ in range(1000))} - {blob}:
        with pytest.raises(StateError):
            load_series(engine(), changed)


def test_damage_that_passes_the_checksum_or_has_none_raises_nothing_but_a_state_error():
    log, rng, refused = stored(), random.Random(2), 0
    body, scratch = dump_series(log.restore(Policy()).engine, "a")[9:], engine()
    for _ in range(1500):
        changed = mutate(body, rng)
        for read, data in (
            (lambda data: load_series(scratch, data), b"\2" + xxh3_64_digest(changed) + changed),
            (decode_entry, mutate(log.journal[0], rng)),
        ):
            try:
                read(data)
            except StateError:
                refused += 1
    assert refused > 1000


def test_a_batch_of_long_names_is_split_into_entries_that_fit():
    events = [forecast(hour, series="\U0001f31e" * 256) for hour in range(3000)]
    entries = encode_entries(7, 0, Policy(default=OGD), events)
    assert max(map(len, entries)) < BROKER_RECORD_LIMIT
    assert [json.loads(entry)["sequence"] for entry in entries] == list(range(7, 7 + len(entries)))
    assert [astuple(event)[:6] for entry in entries for event in decode_entry(entry).events] == [
        astuple(event)[:6] for event in events
    ]
