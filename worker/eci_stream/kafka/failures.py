"""The one place that decides what a Kafka error means, whichever client raised it.

The two clients have classes of their own and share only the protocol's codes, so an error is known by its code.
"""

import ssl
from enum import Enum
from typing import Final

from kafka import errors

from eci_stream.errors import EciError
from eci_stream.kafka.login import describe_refusal, login_for
from eci_stream.kafka.tokens import LoginFailure, LoginRefused
from eci_stream.settings import Settings


class Remedy(Enum):
    RETRY = "the same request may work later"
    REJOIN = "the transaction or the membership is over, and new ones may work"
    REFUSE = "nothing will work until a person changes something"


class KafkaUnavailable(EciError):
    """Kafka cannot serve us now. It may later."""


class KafkaSilent(KafkaUnavailable):
    """No broker answers."""


class NoLogin(KafkaUnavailable):
    """There is no token for now, or a login that has worked is refused."""


# Kafka calls these final. They are so for one request, and pass with a broker's restart or an election.
_PASSING: Final = {
    "UNKNOWN",
    "BROKER_NOT_AVAILABLE",
    "CORRUPT_MESSAGE",
    "OPERATION_NOT_ATTEMPTED",
    "REASSIGNMENT_IN_PROGRESS",
    "STALE_CONTROLLER_EPOCH",
}
_SUPERSEDED: Final = {
    "DUPLICATE_SEQUENCE_NUMBER",
    "GROUP_ID_NOT_FOUND",
    "ILLEGAL_GENERATION",
    "INVALID_PRODUCER_EPOCH",
    "INVALID_PRODUCER_ID_MAPPING",
    "INVALID_TXN_STATE",
    "MEMBER_ID_REQUIRED",
    "OUT_OF_ORDER_SEQUENCE_NUMBER",
    "PRODUCER_FENCED",
    "REBALANCE_IN_PROGRESS",
    "TRANSACTION_ABORTABLE",
    "TRANSACTION_COORDINATOR_FENCED",
    "UNKNOWN_MEMBER_ID",
    "UNKNOWN_PRODUCER_ID",
}
# The clients' own errors, which have no code.
_HOPELESS: Final = {
    "AuthenticationFailedError",
    "AuthenticationMethodNotSupported",
    "IncompatibleBrokerVersion",
    "KafkaConfigurationError",
    "UnsupportedCodecError",
}
_ADVICE: Final = {
    "COORDINATOR_NOT_AVAILABLE": "If that lasts, check that as many brokers are up as their "
    "transaction.state.log.replication.factor and offsets.topic.replication.factor ask for.",
    "GROUP_MAX_SIZE_REACHED": "Run fewer workers, or raise the brokers' group.max.size.",
    "INCONSISTENT_GROUP_PROTOCOL": "Another program uses this consumer group. Set ECI_CONSUMER_GROUP to another name.",
    "INVALID_SESSION_TIMEOUT": "Set session_timeout_seconds between the brokers' group.min.session.timeout.ms and "
    "group.max.session.timeout.ms, which by default are 6 seconds and 30 minutes.",
    "INVALID_TIMESTAMP": "This machine's clock is too far from the brokers'. Set it right, or widen the topics' "
    "message.timestamp.after.max.ms and message.timestamp.before.max.ms.",
    "INVALID_TRANSACTION_TIMEOUT": "Raise the brokers' transaction.max.timeout.ms to 60 seconds or more.",
    "MESSAGE_SIZE_TOO_LARGE": "Check the topic's max.message.bytes.",
    "NOT_ENOUGH_REPLICAS": "Fewer replicas are in sync than min.insync.replicas.",
    "RECORD_LIST_TOO_LARGE": "Raise the topic's segment.bytes.",
    "UNSUPPORTED_FOR_MESSAGE_FORMAT": "Transactions need a message.format.version of 0.11 or later.",
}


def remedy_for(error: BaseException) -> Remedy | None:
    """None for an error that has nothing to do with Kafka."""
    error = root_of(error)
    if known := _coded(error):
        if known.message in _SUPERSEDED:
            return Remedy.REJOIN
        return Remedy.RETRY if known.retriable or known.message in _PASSING else Remedy.REFUSE
    if isinstance(error, ssl.SSLCertVerificationError) or type(error).__name__ in _HOPELESS:
        return Remedy.REFUSE
    if isinstance(error, OSError) or (_is_a(error, "KafkaError") and getattr(error, "retriable", False)):
        return Remedy.RETRY
    # aiokafka lets its own cancellations escape, and asserts on a transaction that has failed in the background.
    if _is_a(error, "KafkaError") or _is_a(error, "CancelledError") or _raised_by_aiokafkas_producer(error):
        return Remedy.REJOIN
    return None


def name_of(error: BaseException) -> str:
    """The protocol's name for what the broker answered, or else the client's for what went wrong."""
    known = _coded(error := root_of(error))
    return str(known.message) if known else type(error).__name__


def describe_answer(code: int, request: str) -> str:
    name = errors.for_code(code).message
    return f"Kafka answered {name} to {request}. {_ADVICE.get(name, '')}".strip()


def explain(error: BaseException, settings: Settings, refused: str = "a request") -> EciError:
    """The error as a sentence: a `KafkaUnavailable` unless it is a refusal."""
    error = root_of(error)
    kind, name = type(error).__name__, name_of(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        return EciError(
            f"The certificate of Kafka at {settings.brokers} is not trusted ({error.verify_message}). "
            "Check ECI_SSL_CAFILE, and that ECI_BROKERS uses a name that is on the certificate."
        )
    if isinstance(error, LoginFailure):
        return _explain_login(error, settings)
    if "Authentication" in kind or "Sasl" in kind:
        return _explain_login(LoginRefused(describe_refusal(settings)), settings)
    if "Authorization" in kind:
        return EciError(f"Kafka denied access ({kind}). Grant the ACLs listed in docs/operations.md.")
    if remedy_for(error) is Remedy.REFUSE:
        detail = f": {error.args[0]}" if error.args else ""
        return EciError(f"Kafka refused {refused} ({name}{detail}). {_ADVICE.get(name, '')}".strip())
    if (login := login_for(settings)) and (failure := login.failure):
        return _explain_login(failure, settings)
    if _coded(error):
        return KafkaUnavailable(f"Kafka at {settings.brokers} answered {name}. {_ADVICE.get(name, '')}".strip())
    return KafkaSilent(
        f"Kafka at {settings.brokers} does not answer ({name}). "
        f"Check that it runs, ECI_BROKERS, and ECI_SECURITY_PROTOCOL (now {settings.security_protocol})."
    )


def _explain_login(failure: LoginFailure, settings: Settings) -> EciError:
    """A login that has worked is waited for even when refused: a rotation reaches the server and us at two times."""
    login = login_for(settings)
    is_final = isinstance(failure, LoginRefused) and not (login and login.has_worked)
    return EciError(str(failure)) if is_final else NoLogin(str(failure))


def root_of(error: BaseException) -> BaseException:
    """aiokafka wraps what it did not expect in a bare KafkaError: as its cause, or only as its text."""
    if isinstance(error, BaseExceptionGroup):
        roots = [root_of(one) for one in error.exceptions]
        return next((root for root in roots if remedy_for(root) in (Remedy.REFUSE, None)), roots[0])
    if type(error).__name__ != "KafkaError":
        return error
    if error.__cause__ is not None:
        cause = root_of(error.__cause__)
        return cause if remedy_for(cause) else error
    from aiokafka.errors import kafka_errors

    return next((kind() for kind in kafka_errors.values() if error.args == (f"{kind.__name__}()",)), error)


def _coded(error: BaseException) -> type[errors.BrokerResponseError] | None:
    code = getattr(error, "errno", None) if _is_a(error, "BrokerResponseError") else None
    return None if code is None else errors.for_code(code)


def _is_a(error: BaseException, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(error).__mro__)


def _raised_by_aiokafkas_producer(error: BaseException) -> bool:
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals.get("__name__", "").startswith("aiokafka.producer")
