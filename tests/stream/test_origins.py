from types import SimpleNamespace

import pytest
from aiokafka import TopicPartition

from eci_stream.engine.checks import Refused
from eci_stream.engine.events import forecast_event
from eci_stream.engine.policy import Limits
from eci_stream.stream.origins import decode_reroute, describe_source, encode_rejection, encode_reroute

SOURCE = describe_source(SimpleNamespace(offset=7, timestamp=1500, value="é\1".encode()), TopicPartition("t", 2))


def rerouted(source):
    return SimpleNamespace(value=encode_reroute(forecast_event("a", 0, 1.0, 0), source))


def test_a_rejection_has_the_same_bytes_whether_or_not_its_event_was_rerouted():
    expected = (
        r'{"v":1,"reason":"too_late","message":"Why.","topic":"t","partition":2,"offset":7,"index":null,'
        r'"timestamp":"1970-01-01T00:00:01.500Z","original":"é\u0001","encoding":"utf-8","truncated":false}'
    )
    for source in (SOURCE, decode_reroute(rerouted(SOURCE), Limits()).origin.source):
        assert encode_rejection(source, "too_late", "Why.") == expected.encode()


@pytest.mark.parametrize("source", [{}, SOURCE | {"unknown": 1}, SOURCE | {"reason": "mine"}])
def test_a_record_on_the_rerouted_topic_whose_source_no_rejection_could_hold_is_refused(source):
    with pytest.raises(Refused, match="only the worker writes"):
        decode_reroute(rerouted(source), Limits())
