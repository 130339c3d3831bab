"""Every Kafka error has one remedy, whichever client raised it and however it was wrapped."""

import asyncio
from types import SimpleNamespace

import aiokafka.errors
import kafka.errors
import pytest

from eci_stream.kafka.answers import Answers
from eci_stream.kafka.failures import KafkaUnavailable, Remedy, explain, remedy_for
from eci_stream.settings import Settings


def as_the_clients_raise(code):
    Answers().listen_to(SimpleNamespace(send=None), "test")
    raised = aiokafka.errors.for_code(code)()
    caused = aiokafka.errors.KafkaError("Unexpected error during batch delivery")
    caused.__cause__ = raised
    quoted = aiokafka.errors.KafkaError(repr(raised))
    return [kafka.errors.for_code(code)(), raised, caused, quoted, ExceptionGroup("", [ExceptionGroup("", [caused])])]


def test_each_code_has_the_same_remedy_in_every_form():
    for code in filter(None, kafka.errors.kafka_errors):
        (remedy,) = set(map(remedy_for, as_the_clients_raise(code)))
        for error in as_the_clients_raise(code):
            sentence = explain(error, Settings())
            assert isinstance(sentence, KafkaUnavailable) == (remedy in (Remedy.RETRY, Remedy.REJOIN)), code
            assert "does not answer" not in str(sentence)


@pytest.mark.parametrize(
    ("remedy", "codes"),
    [
        (Remedy.RETRY, [-1, 3, 6, 7, 15, 19, 51, 56, 74, 75, 78, 100]),
        (Remedy.REJOIN, [22, 25, 27, 45, 47, 48, 49, 59, 90, 120]),
        (Remedy.REFUSE, [10, 18, 23, 26, 29, 30, 32, 43, 44, 50, 53, 58, 81, 87]),
    ],
)
def test_the_remedies(remedy, codes):
    assert {code: remedy_for(as_the_clients_raise(code)[1]) for code in codes} == dict.fromkeys(codes, remedy)


def test_errors_with_no_code():
    assert remedy_for(TimeoutError()) is remedy_for(aiokafka.errors.NodeNotReadyError()) is Remedy.RETRY
    assert remedy_for(aiokafka.errors.ProducerFenced()) is remedy_for(asyncio.CancelledError()) is Remedy.REJOIN
    assert remedy_for(aiokafka.errors.IncompatibleBrokerVersion()) is Remedy.REFUSE


def test_a_bug_is_not_hidden_by_a_kafka_error_beside_it():
    assert remedy_for(ExceptionGroup("", [TimeoutError(), KeyError()])) is None
