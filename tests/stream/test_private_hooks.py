"""The worker hooks into private parts of Faust and aiokafka. After an upgrade, these name the one that changed."""

import inspect
import pkgutil
import re
from importlib import import_module
from importlib.metadata import version

import pytest
from aiokafka.producer.message_accumulator import MessageAccumulator, MessageBatch

from eci_stream.kafka.outbox import RecordBatch

DRIVER = "faust.transport.drivers.aiokafka"
# What we call or override. A "=" marks a parameter with a default.
SIGNATURES = {
    "faust.app.base:App": [
        "__init__(id, *, monitor=, config_source=, loop=, beacon=, **options)",
        "_new_transport()",
        "_create_directories()",
        "async _on_partitions_revoked(revoked)",
    ],
    "faust.assignor.partition_assignor:PartitionAssignor": [
        "_get_copartitioned_groups(topics, cluster, subscriptions)"
    ],
    "faust.worker:Worker": ["execute_from_commandline()", "__post_init__()"],
    "faust.topics:Topic": ["get_topic_name()"],
    "faust:Schema": ["loads_value(app, message, *, loads=, serializer=)"],
    "faust.tables.table:Table": ["on_key_set(key, value)", "on_key_del(key)"],
    "faust.stores.base:Store": [
        "__post_init__()",
        "async on_rebalance(assigned, revoked, newly_assigned, generation_id=)",
        "persisted_offset(tp)",
        "reset_state()",
        "apply_changelog_batch(batch, to_key, to_value)",
        "async backup_partition(tp, flush=, purge=, keep=)",
        "restore_backup(tp, latest=, backup_id=)",
    ],
    "faust.tables.manager:TableManager": ["__init__(app, **kwargs)", "async on_start()", "async _update_channels()"],
    "faust.tables.recovery:Recovery": [
        "__init__(app, tables, **kwargs)",
        "async on_rebalance(assigned, revoked, newly_assigned, generation_id=)",
        "async _resume_streams(generation_id=)",
    ],
    "faust.types.tuples:ConsumerMessage": [
        (
            "__init__(topic, partition, offset, timestamp, timestamp_type, headers, key, value, checksum, "
            "serialized_key_size=, serialized_value_size=, tp=, time_in=, time_out=, time_total=, generation_id=)"
        )
    ],
    f"{DRIVER}:Transport": ["__init__(*args, **kwargs)"],
    f"{DRIVER}:Consumer": [
        "async generator getmany(timeout)",
        "async perform_seek()",
        "async verify_all_partitions_active()",
        "_new_consumer_thread()",
    ],
    f"{DRIVER}:ConsumerRebalanceListener": ["async on_partitions_assigned(assigned)"],
    f"{DRIVER}:AIOKafkaConsumerThread": [
        "__init__(consumer, **kwargs)",
        "_create_worker_consumer(transport)",
        "_ensure_consumer()",
        "async call_thread(fun, *args, **kwargs)",
    ],
    "aiokafka.client:AIOKafkaClient": [
        "async bootstrap()",
        "set_topics(topics)",
        "force_metadata_update()",
        "get_random_node()",
        "async send(node_id, request, *, group=)",
        "async close()",
        "async _get_conn(node_id, *, group=, no_hint=)",
    ],
    "aiokafka.conn:AIOKafkaConnection": [
        "async _do_sasl_handshake()",
        "authenticator_oauth()",
        "send(request, expect_response=)",
        "_handle_frame(resp)",
        "close(reason=, exc=)",
    ],
    "aiokafka.conn": [
        "collect_hosts(hosts, randomize=)",
        (
            "async create_conn(host, port, *, client_id=, request_timeout_ms=, ssl_context=, security_protocol=, "
            "max_idle_ms=, on_close=, sasl_mechanism=, sasl_plain_username=, sasl_plain_password=, "
            "sasl_kerberos_service_name=, sasl_kerberos_domain_name=, sasl_oauth_token_provider=)"
        ),
    ],
    "aiokafka.consumer.group_coordinator:GroupCoordinator": [
        "async fetch_committed_offsets(partitions)",
        "request_rejoin()",
        "check_errors()",
    ],
    "aiokafka.producer.message_accumulator:BatchBuilder": [
        "_set_producer_state(producer_id, producer_epoch, base_sequence)",
        "_build()",
        "record_count()",
    ],
    "aiokafka.protocol.metadata:MetadataRequest": ["__init__(topics=, allow_auto_topic_creation=)"],
    "aiokafka.protocol.api:Request": ["prepare(versions)"],
    "aiokafka.protocol.api:RequestStruct": [
        "build_request_header(correlation_id, client_id)",
        "parse_response_header(read_buffer)",
    ],
    "aiokafka.record.control_record:ControlRecord": ["parse(data)"],
}
# The attributes that we read or replace, which the source of each class or module must still use.
ATTRIBUTES = {
    "faust.app.base:App": "BootStrategy _app_tasks _extra_services",
    "faust.app.base:BootStrategy": "enable_kafka_producer enable_web",
    "mode.services:Service": "_crash_reason",
    "mode.utils.imports:FactoryMapping": "aliases",
    "faust.tables.manager:TableManager": "_recovery",
    "faust.transport.consumer:Consumer": "_active_partitions",
    f"{DRIVER}:Transport": "Consumer",
    f"{DRIVER}:Consumer": "RebalanceListener _thread",
    f"{DRIVER}:ConsumerRebalanceListener": "_thread",
    f"{DRIVER}:AIOKafkaConsumerThread": "_consumer",
    "aiokafka:AIOKafkaConsumer": "_coordinator _client",
    "aiokafka:AIOKafkaProducer": "_sender _closed _message_accumulator client",
    "aiokafka.errors": "kafka_errors",
    "aiokafka.client": "MetadataRequest",
    "aiokafka.conn": "READER_LIMIT",
    "aiokafka.conn:AIOKafkaConnection": (
        "prepare encode RESPONSE_TYPE decode _requests _request_timeout _sasl_plain_password _sasl_oauth_token_provider"
        " _read _reader"
    ),
    "aiokafka.client:AIOKafkaClient": "_client_id _conns _sasl_oauth_token_provider",
    "aiokafka.consumer.group_coordinator:GroupCoordinator": "_pending_exception _coordination_task",
    "aiokafka.producer.message_accumulator:MessageAccumulator": "_batch_ttl",
    "aiokafka.producer.sender": "BACKOFF_OVERRIDE sender_task",
}
SUBCLASSING_MODULES = ("app", "stream.faust_hooks", "stream.table")


def signature(function, name=None):
    """As it is written in SIGNATURES."""
    parameters = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else ...)
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]
    kind = "async " * inspect.iscoroutinefunction(function) + "async generator " * inspect.isasyncgenfunction(function)
    return f"{kind}{name or function.__name__}{inspect.Signature(parameters)}".replace("=Ellipsis", "=")


def stock(owner):
    """The library's own, although an earlier test's login may have put our subclass in its place."""
    found = pkgutil.resolve_name(owner)
    return found.__base__ if inspect.isclass(found) and found.__module__.startswith("eci_stream.") else found


def name_in(text):
    return text.partition("(")[0].split()[-1]


def test_the_hooked_versions_are_installed():
    assert (version("faust-streaming"), version("aiokafka")) == ("0.15.3", "0.14.0")


@pytest.mark.parametrize("owner", SIGNATURES)
def test_each_function_has_the_signature_that_we_rely_on(owner):
    found = stock(owner)
    assert [signature(getattr(found, name_in(text))) for text in SIGNATURES[owner]] == SIGNATURES[owner]


@pytest.mark.parametrize("owner", ATTRIBUTES)
def test_each_attribute_is_where_it_was(owner):
    words = set(inspect.getsource(stock(owner)).translate(str.maketrans(".(:,=[", "      ")).split())
    assert [name for name in ATTRIBUTES[owner].split() if name not in words] == []


@pytest.mark.parametrize("module", SUBCLASSING_MODULES)
def test_each_override_is_listed_and_takes_what_the_original_takes(module):
    listed = {stock(owner): texts for owner, texts in SIGNATURES.items()}
    module = import_module(f"eci_stream.{module}")
    overrides = [
        (ours.__base__, name, method)
        for _, ours in inspect.getmembers(module, inspect.isclass)
        if ours.__module__ == module.__name__ and ours.__base__.__module__.startswith(("faust.", "aiokafka."))
        for name, method in vars(ours).items()
        if inspect.isfunction(method) and name != "__init__" and hasattr(ours.__base__, name)
    ]
    assert overrides
    for base, name, method in overrides:
        assert signature(method) in listed.get(base, ()), f"{base.__name__}.{name}"


def test_aiokafka_asks_no_more_of_a_batch_than_ours_has():
    source = inspect.getsource(MessageBatch) + inspect.getsource(MessageAccumulator)
    asked = set(re.findall(r"builder\.(\w+)\(", source)) - {"append"}  # only `send` appends
    assert len(asked) >= 4 and asked <= set(dir(RecordBatch))
