"""Retention drops whole segments, and nobody who reads or writes can tell."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from urllib.parse import urlsplit

import psycopg
import pytest

from eci_stream.audit import expiry, retention, segments, store, writer
from eci_stream.audit.database import snapshot
from eci_stream.audit.migrate import migrate
from eci_stream.audit.replaying import read_histories
from eci_stream.audit.verification import verify
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import label_event
from eci_stream.engine.policy import Policy
from eci_stream.kafka.topics import ensure_topics
from tests.audit.filling import HOUR, START, Filler, hourly_events, outcome, revision, sql
from tests.audit.test_databases import ODD_DEFAULTS, at, pgbouncer, set_defaults
from tests.audit.test_upgrade import released  # noqa: F401
from tests.audit.test_verify import accept_gap
from tests.audit.writing import Upstream, count, writing
from tests.repairs.test_erasing import against, delete_with_history, erase, problems, seal
from tests.support.waiting import wait_until

POLICY = Policy(default=Calibration(levels=(0.8, 0.9), quantiles=(0.5,)))
KEEP = timedelta(days=1)
VIEWS = ("outcomes", "outcomes_revised", "unlabelled", "revisions", "quantiles", "coverage", "coverage_revised")
TABLES = "SELECT inhrelid::regclass::text AS name FROM pg_inherits WHERE inhparent = 'eci_private.outcomes'::regclass"


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(segments, "_SMALLEST_BYTES", 1)
    monkeypatch.setattr(expiry, "_TRIES_TO_LOCK", 4)


@pytest.fixture
def split(database_url):
    with Filler(database_url, policy=POLICY) as filler:
        yield fill(filler, roll)


def fill(filler, between):
    """Seven entries of 40 rows: the first in the parent table, and two in each of three segments."""
    for entry in range(7):
        if entry % 2:
            between(filler)
        filler.apply(hourly_events(["a", "b"], 10, first=10 * entry, seed=entry))
    return filler


def roll(filler):
    with filler.database.begin() as connection:
        segments.open_segment(connection, filler.app)


def retain(filler, entries):
    """As if the entries up to that number, and every closed segment, were two days old."""
    filler.sql("UPDATE eci_private.journal SET stored_at = now() - interval '2 days' WHERE number <= %s", entries)
    filler.sql("UPDATE eci_private.segments SET closed_at = closed_at - interval '2 days'")
    while retention.prune_step(filler.database, filler.app, filler.partition, KEEP):
        pass


def drop(filler):
    """The segments that are left."""
    while expiry.drop_spent(filler.database, filler.app):
        pass
    return sorted(int(row["name"].rpartition("_")[2]) for row in filler.sql(TABLES))


def wait_for_drop(filler, left):
    """Any open transaction on the server may put a drop off."""
    wait_until(lambda: drop(filler) == left)


def on_disk(filler, table="outcomes"):
    return filler.sql(f"SELECT count(*) FROM eci_private.{table}")[0]["count"]


def views(filler):
    """Rounded, because floats are summed in any order."""

    def shown(row):
        return repr([round(value, 9) if isinstance(value, float) else value for value in (row | {"app": 0}).values()])

    query = "SELECT * FROM eci.{} WHERE app = %s"
    return {view: sorted(map(shown, filler.sql(query.format(view), filler.app))) for view in VIEWS}


def test_every_step_leaves_what_deleting_would_and_spares_another_app(split):
    with Filler(split.url, app="whole", policy=POLICY) as whole:
        fill(whole, lambda _: None)
        for filler in (split, whole):
            filler.apply([label_event("a", START + hour * HOUR, 7.0, START + 70 * HOUR) for hour in (15, 69)])
        sealed = seal(split)
        assert [on_disk(split, table) for table in ("outcomes_1", "quantiles_1", "outcomes_3")] == [80, 40, 80]
        for entries, left in ((2, [1, 2, 3]), (4, [2, 3]), (6, [3])):
            before = views(whole)
            retain(split, entries)
            assert problems(split) == []
            wait_for_drop(split, left)
            assert views(whole) == before
            retain(whole, entries)
            assert views(split) == views(whole) != before
            assert problems(split) == against(split, sealed, retention_days=1e-9) == []
    assert (count(split.url), on_disk(split, "outcomes_3")) == (80, 40)


def test_a_segments_rows_are_not_deleted_one_by_one(split):
    retain(split, 2)
    assert (count(split.url), on_disk(split, "outcomes_1"), on_disk(split, "quantiles_1")) == (200, 80, 40)
    assert on_disk(split) == 240


def test_a_label_does_not_repeat_an_expired_row(split):
    first = split.publisher.outcomes[20]
    retain(split, 2)
    split.put("outcomes", [revision(10, first["actual"], "late_label", first["series"])])
    assert split.sql("SELECT first_actual, actual FROM eci.revisions") == [
        {"first_actual": None, "actual": first["actual"]}
    ]


def test_the_roll_up_is_dated_by_the_rows_that_remain(filler):
    accept_gap(filler)  # so that made-up outcomes can be removed with no replay
    roll(filler)
    filler.publisher.publish([label_event("other", START, 0.0, START)])
    for entry, hours in enumerate(((1, 9), (3, 7), (5, 6), (8,), (4,)), 1):
        if entry == 4:  # the next segment begins later, and then gets an earlier time
            roll(filler)
        filler.put("outcomes", [outcome(hour, 0.0) for hour in hours])
        filler.write(journal=filler.publisher.publish([label_event("other", START, 0.0, START)])["journal"])
    roll(filler)
    dates = "SELECT n, extract(hour FROM first_time) AS first, extract(hour FROM last_time) AS last FROM eci.coverage"
    for entries, expected in ((1, (6, 3, 8)), (2, (4, 4, 8)), (4, (1, 4, 4))):
        retain(filler, entries)
        assert ([tuple(row.values()) for row in filler.sql(dates)], on_disk(filler)) == ([expected], 8)


def test_a_snapshot_from_before_the_expiry_keeps_its_rows(split):
    with snapshot(split.url) as connection:
        histories = read_histories(connection, split.app)  # which locks no segment
        retain(split, 5)
        assert drop(split) == [1, 2, 3]
        verdict = verify(connection, histories, lambda _: None)
        assert (verdict.problems, verdict.rows) == ([], 280)
    wait_for_drop(split, [3])


def test_a_drop_never_queues_behind_a_reader_nor_needs_the_writer_to_pause(split):
    retain(split, 3)
    waits = "SELECT FROM pg_locks WHERE NOT granted AND relation = 'eci_private.outcomes_1'::regclass"
    with psycopg.connect(split.url) as reader, ThreadPoolExecutor() as threads:
        reader.execute("SELECT FROM eci.outcomes")
        dropping = threads.submit(drop, split)
        while not dropping.done():
            assert not split.sql(waits)
        assert dropping.result() == [1, 2, 3]
    with psycopg.connect(split.url) as holder:
        holder.execute("LOCK eci_private.outcomes_1, eci_private.quantiles_1")
        set_defaults(split.url, lock_timeout="2s")
        split.database.dispose()
        split.apply(hourly_events(["a", "b"], 10, first=70))
    wait_for_drop(split, [2, 3])
    assert (problems(split), count(split.url)) == ([], 200)


def test_a_batch_that_comes_late_into_a_spent_segment_is_kept(split, monkeypatch):
    retain(split, 3)
    assert expiry.drop_spent(split.database, split.app)
    assert split.sql("SELECT segment FROM eci_private.segments WHERE spent") == [{"segment": 1}]
    monkeypatch.setattr(store, "segment_to_write", lambda *_: 1)
    split.apply(hourly_events(["a", "b"], 10, first=70))
    wait_until(lambda: drop(split) and not split.sql("SELECT FROM eci_private.segments WHERE spent"))
    assert (drop(split), problems(split), count(split.url)) == ([1, 2, 3], [], 200)


def test_a_partition_that_is_behind_keeps_its_rows_and_not_the_others(filler, monkeypatch):
    monkeypatch.setattr(expiry, "_ROWS_PER_STEP", 15)
    with Filler(filler.url, partition=1) as behind:
        roll(filler)
        filler.apply(hourly_events(["a"], 20), batch=20)
        behind.apply(hourly_events(["b"], 5))
        roll(filler)
        retain(filler, 1)
        assert (drop(filler), expiry.delete_overdue(filler.database, filler.app)) == ([1, 2], False)
        filler.sql("UPDATE eci_private.segments SET due_at = due_at - interval '7 hours'")
        while expiry.delete_overdue(filler.database, filler.app):
            pass
        assert on_disk(filler) == count(filler.url) == 30
        retain(filler, 2)
        assert (on_disk(filler), problems(filler)) == (10, [])
        retain(behind, 1)
        wait_for_drop(filler, [2])


def test_rows_are_deleted_from_a_segment_that_will_stay_long(split):
    split.sql("UPDATE eci_private.journal SET stored_at = now() - interval '2 days' WHERE number <= 2")
    assert retention.prune_step(split.database, split.app, 0, KEEP)
    assert on_disk(split) == count(split.url) == 200


def test_a_partitions_turn_ends_with_what_was_old_when_it_began(split):
    split.sql("UPDATE eci_private.journal SET stored_at = now() - interval '1 day' - (3 - number) * interval '1 hour'")
    while retention.prune_step(split.database, split.app, 0, KEEP, ago=timedelta(minutes=90)):
        pass
    assert count(split.url) == 240


def test_the_rows_of_a_history_that_is_gone_do_not_come_back(split):
    accept_gap(split)
    split.sql("UPDATE eci_private.histories SET closed_at = closed_at - interval '2 days'")
    retain(split, 0)
    assert (count(split.url), count(split.url, "coverage"), on_disk(split), problems(split)) == (0, 0, 160, [])
    wait_for_drop(split, [3])


def test_an_erasure_takes_the_expired_rows_too(split):
    retain(split, 2)
    delete_with_history(split)
    erase(split)
    assert split.sql("SELECT rows FROM eci.erasures") == [{"rows": 100}]
    assert (on_disk(split, "outcomes_1"), on_disk(split, "quantiles_1"), problems(split)) == (40, 20, [])


def test_a_segment_is_full_when_the_history_has_doubled_or_it_spans_a_part_of_the_retention(filler, monkeypatch):
    opened = []
    for batch in range(16):
        filler.put("outcomes", [outcome(1000 * batch + hour, 0.0) for hour in range(1000)])
        opened += [batch] * segments.open_when_due(filler.database, filler.app, None)
    assert 3 <= len(opened) <= 5 and opened[-1] >= 2 * opened[-2]
    filler.sql("UPDATE eci_private.segments SET opened_at = now() - interval '1 day'")
    assert not segments.open_when_due(filler.database, filler.app, timedelta(days=9))
    assert segments.open_when_due(filler.database, filler.app, timedelta(days=7))
    filler.sql("UPDATE eci_private.segments SET opened_at = now() - interval '1 day'")
    for limit, value in (("_SMALLEST_BYTES", 2**20), ("_MANY", 4)):
        with monkeypatch.context() as limited:
            limited.setattr(segments, limit, value)
            assert not segments.open_when_due(filler.database, filler.app, timedelta(days=7))


def test_a_subscriber_is_sent_no_new_table_and_every_deletion(split):
    split.sql("CREATE PUBLICATION everything FOR ALL TABLES")
    split.sql("UPDATE eci_private.segments SET opened_at = now() - interval '1 day'")
    assert not segments.open_when_due(split.database, split.app, KEEP)
    retain(split, 4)
    assert (on_disk(split), count(split.url), problems(split)) == (120, 120, [])
    split.sql("DROP PUBLICATION everything")
    assert segments.open_when_due(split.database, split.app, KEEP)


@contextmanager
def another_user(url):
    name, parts = f"writer_{uuid.uuid4().hex[:12]}", urlsplit(url)
    sql(url, f"CREATE ROLE {name} LOGIN PASSWORD 'p'")
    try:
        yield name, parts._replace(netloc=f"{name}:p@{parts.hostname}:{parts.port}").geturl()
    finally:
        sql(url, f"DROP OWNED BY {name} CASCADE; DROP ROLE {name}")


def test_a_writer_that_owns_nothing_deletes_rows(filler):
    with another_user(filler.url) as (name, url):
        filler.sql(f"GRANT USAGE ON SCHEMA eci, eci_private TO {name}")
        filler.sql(f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA eci, eci_private TO {name}")
        with Filler(url, policy=POLICY) as guest:
            assert not segments.open_when_due(guest.database, guest.app, KEEP)
            fill(guest, lambda _: roll(filler))
            retain(guest, 4)
            assert (on_disk(guest), on_disk(guest, "outcomes_3"), problems(guest)) == (120, 80, [])
            assert drop(guest) == [1, 2, 3]


def test_the_owner_needs_no_other_right_and_sees_other_users_snapshots(database_url):
    with another_user(database_url) as (name, url):
        sql(database_url, f"CREATE SCHEMA eci AUTHORIZATION {name}; CREATE SCHEMA eci_private AUTHORIZATION {name}")
        with Filler(url, policy=POLICY) as owner, Filler(database_url) as administrator:
            roll(administrator)
            fill(owner, roll)
            with snapshot(database_url) as connection:
                read_histories(connection, owner.app)
                retain(owner, 3)
                assert drop(owner) == [1, 2, 3, 4]
            wait_for_drop(owner, [3, 4])


def test_a_released_database_takes_segments_and_rows_from_a_released_writer(released, monkeypatch):  # noqa: F811
    before = count(released)
    with Filler(released) as filler:
        assert segments.open_when_due(filler.database, filler.app, None)
        filler.apply(hourly_events(["a"], 10))
        with monkeypatch.context() as as_released:
            as_released.setattr(store, "segment_to_write", lambda *_: None)
            filler.apply(hourly_events(["a"], 10, first=10))
        filler.apply(hourly_events(["a"], 10, first=20))
        roll(filler)
        retain(filler, 2)
        assert (count(released), problems(filler)) == (before + 20, [])
    may_read = "SELECT has_table_privilege(%s, 'eci_private.outcomes_1', 'SELECT') AS may"
    assert [sql(released, may_read, role)[0]["may"] for role in ("eci_auditor", "eci_reader")] == [True, False]


def test_the_writer_opens_and_drops_segments_through_pgbouncer(settings, database_url, monkeypatch, caplog):
    monkeypatch.setattr(writer, "_SEGMENT_SECONDS", 0.05)
    monkeypatch.setattr(segments, "_SMALLEST_BYTES", 60_000)
    migrate(database_url)
    set_defaults(database_url, default_transaction_isolation="serializable", **ODD_DEFAULTS)
    ensure_topics(settings)
    upstream = Upstream(settings)
    with pgbouncer(database_url) as url, writing(at(settings, url, retention_days=2 / 86_400)) as status:
        for segment in (1, 2):
            upstream.publish(1)
            wait_until(lambda n=segment: sql(database_url, "SELECT FROM eci_private.segments WHERE segment = %s", n))
        wait_until(lambda: sql(database_url, TABLES) == [{"name": "eci_private.outcomes_2"}])
        assert (status.written, status.pruning_failures, count(database_url)) == (204, 0, 0)
    assert "is waiting" not in caplog.text
