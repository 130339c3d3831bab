"""Inputs that the broker really compacts."""

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from eci_stream.local.ports import free_port
from tests.stream.running import forecast, label, metrics
from tests.stream.their_topics import by_row, by_series, create_inputs, drain, publish
from tests.support.commands import Worker
from tests.support.topics import read_records, read_topic, send
from tests.support.waiting import wait_until

REMOVED = "Compaction removed records from {}"
AT_RISK = "Topic {} is compacted, and has different events under one key"


def abort_a_record(settings, topic):
    producer = Producer({"bootstrap.servers": settings.brokers, "transactional.id": f"{settings.app}-theirs"})
    producer.init_transactions()
    producer.begin_transaction()
    producer.produce(topic, b"aborted", b"aborted")
    producer.flush()
    producer.abort_transaction()


def compact(settings, topic, until_gone):
    """Of a topic with one partition. The cleaner leaves the last segment alone, so tombstones start new ones."""
    eager = {"segment.ms": "50", "min.cleanable.dirty.ratio": "0"}
    entries = [ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET) for key, value in eager.items()]
    admin = AdminClient({"bootstrap.servers": settings.brokers})
    for change in admin.incremental_alter_configs(
        [ConfigResource("topic", topic, incremental_configs=entries)]
    ).values():
        change.result()
    sent = []

    def is_compacted():
        sent.append(f"deleted/{len(sent)}")
        send(settings, topic, [None], key=sent[-1])
        return not {record.offset for record in read_records(settings, topic)} & set(until_gone)

    wait_until(is_compacted, 180)


def test_what_is_left_is_read_and_what_was_removed_is_told(settings):
    topics, port = settings.topics, free_port()
    create_inputs(settings, 1, 1, **{"cleanup.policy": "compact,delete"})

    def run(hours):
        publish(settings, [event(hour) for hour in hours for event in (forecast, label)], by_row, by_series)
        if hours.start:
            compact(settings, topics.labels, until_gone=range(hours.stop - 1))
        with Worker(settings, "--only", "stream", "--metrics-port", port) as worker:
            drain(worker, settings)
            worker.wait_until(lambda: metrics(port)["eci_intervals_total",] == len(hours), 60)
            return worker.log, metrics(port)

    abort_a_record(settings, topics.forecasts)  # it and its marker take offsets too, and are no loss
    send(settings, topics.forecasts, [None], key="deleted")
    log, counted = run(range(5))
    assert AT_RISK.format(topics.labels) in log
    assert AT_RISK.format(topics.forecasts) not in log and REMOVED.format("") not in log
    assert (counted["eci_skipped_records_total", "tombstone"], counted["eci_compacted_records_total",]) == (1, 0)

    log, counted = run(range(5, 20))  # the stored position is now in a gap
    assert REMOVED.format(topics.labels) in log and REMOVED.format(topics.forecasts) not in log
    assert counted["eci_compacted_records_total",] == 14
    assert [outcome["actual"] for outcome in read_topic(settings, topics.outcomes)] == [
        label(hour)["value"] for hour in (*range(5), 19)
    ]
    assert read_topic(settings, topics.rejected) == []

    newcomer = settings.model_copy(
        update={"app": f"{settings.app}-2", "forecasts_topic": topics.forecasts, "labels_topic": topics.labels}
    )
    with Worker(newcomer, "--only", "stream") as worker:
        drain(worker, newcomer)
    assert f"{REMOVED.format(topics.labels)} before they were read: 19 " in worker.log
    assert len(read_topic(settings, newcomer.topics.intervals)) == 20
