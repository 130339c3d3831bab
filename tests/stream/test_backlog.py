"""Real feeds through Kafka, the worker and Postgres give exactly what `eci replay` gives."""

import pytest

from tests.stream.running import as_rows, query, replayed, unread
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic

FILES = ["feeds/load_nsw.csv", "shapes/six_horizons.csv", "shapes/revised_forecasts.csv"]


def check_against_replay(worker, settings, paths, tmp_path, *options):
    results = [replayed(path, tmp_path / "out.csv", *options) for path in paths]
    settled = sum(count for _, count in results)
    stored = "select count(*), count(distinct (id, level)) from eci.outcomes where actual is not null"
    worker.wait_until(lambda: unread(settings) == 0 and query(settings, stored) >= [(settled, 0)], 240)
    assert query(settings, stored) == [(settled, settled)]

    published = as_rows(read_topic(settings, settings.topics.intervals))
    assert len(published) == sum(len(rows) for rows, _ in results)
    for rows, _ in results:
        assert [row for row in published if row[0] == rows[0][0]] == rows
    outcomes = read_topic(settings, settings.topics.outcomes)
    assert len({outcome["id"] for outcome in outcomes}) == len(outcomes)
    assert read_topic(settings, settings.topics.rejected) == []


def test_three_histories_loaded_one_after_another_into_one_partition(settings, shared_data, tmp_path):
    settings = settings.model_copy(update={"partitions": 1})
    paths = [shared_data / name for name in FILES]
    for path in paths:
        eci("feed", path, settings=settings)
    with Worker(settings) as worker:
        check_against_replay(worker, settings, paths, tmp_path)


@pytest.mark.parametrize("options", [(), ("--method", "eci", "--level", "0.5", "--level", "0.95")])
def test_a_worker_stopped_halfway_and_restarted_with_no_local_files(settings, shared_data, tmp_path, options):
    path = shared_data / FILES[1 if options else 0]
    eci("feed", path, settings=settings)
    total = unread(settings)
    with Worker(settings, *options, env={"ECI_BATCH_EVENTS": 50}) as first:
        first.wait_until(lambda: unread(settings) < 0.6 * total, 240)
        assert first.stop() == 0
    assert unread(settings) > 0
    with Worker(settings, *options) as second:
        check_against_replay(second, settings, [path], tmp_path, *options)


def test_history_fed_to_a_running_worker(settings, shared_data, tmp_path):
    path = shared_data / FILES[2]
    with Worker(settings) as worker:
        worker.wait_until(lambda: "Ready" in worker.log, 120)
        eci("feed", path, settings=settings)
        check_against_replay(worker, settings, [path], tmp_path)
