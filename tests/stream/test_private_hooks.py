"""The worker hooks into private parts of Faust and aiokafka. After an upgrade, these name the one that moved."""

import inspect
import pkgutil
from importlib.metadata import version

import pytest

DRIVER = "faust.transport.drivers.aiokafka"
# Each class or module, and the names that its source must still use.
HOOKS = {
    "faust.app.base:App": "_new_transport _create_directories _on_partitions_revoked BootStrategy",
    "mode.services:Service": "_crash_reason",
    "faust.tables.manager:TableManager": "_recovery _update_channels",
    "faust.tables.recovery:Recovery": "on_rebalance _resume_streams",
    "faust.transport.consumer:Consumer": "getmany perform_seek verify_all_partitions_active _active_partitions",
    f"{DRIVER}:Consumer": "_new_consumer_thread RebalanceListener _thread",
    f"{DRIVER}:ConsumerRebalanceListener": "on_partitions_assigned _thread",
    f"{DRIVER}:AIOKafkaConsumerThread": "_create_worker_consumer _ensure_consumer _consumer call_thread",
    "aiokafka:AIOKafkaConsumer": "_coordinator _fetcher",
    "aiokafka:AIOKafkaProducer": "_sender _closed",
    "aiokafka.consumer.group_coordinator:GroupCoordinator": (
        "fetch_committed_offsets request_rejoin check_errors _pending_exception _coordination_task"
    ),
    "aiokafka.consumer.fetcher:Fetcher": "_records",
    "aiokafka.consumer.fetcher:FetchResult": "getall _partition_records _update_position _topic_partition",
    "aiokafka.consumer.fetcher:PartitionRecords": (
        "_records _records_iterator _check_crcs _isolation_level _consume_aborted_up_to _aborted_producers _tp"
    ),
    "aiokafka.producer.message_accumulator:BatchBuilder": "_builder _relative_offset",
    "aiokafka.producer.sender": "BACKOFF_OVERRIDE sender_task",
}


def test_the_hooked_versions_are_installed():
    assert (version("faust-streaming"), version("aiokafka")) == ("0.15.3", "0.14.0")


@pytest.mark.parametrize("owner", HOOKS)
def test_each_hook_is_where_it_was(owner):
    words = set(inspect.getsource(pkgutil.resolve_name(owner)).translate(str.maketrans(".(:,=[", "      ")).split())
    assert [name for name in HOOKS[owner].split() if name not in words] == []
