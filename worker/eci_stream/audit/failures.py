"""The one place that decides what a Postgres error means, and what the audit writer makes of any error."""

import re
from typing import Final

import psycopg

from eci_stream.audit.database import cause, describe_failure
from eci_stream.audit.extents import MissingTopic
from eci_stream.errors import EciError
from eci_stream.kafka import failures as kafka_failures
from eci_stream.kafka.failures import KafkaUnavailable, NoLogin, Remedy
from eci_stream.kafka.lineage import LogChanged
from eci_stream.settings import Settings

# By SQLSTATE, or else by its first two characters, which are its class.
_REMEDIES: Final = {
    "08": Remedy.REJOIN,  # the connection is lost
    "25": Remedy.REJOIN,  # a standby after a failover, or a transaction that timed out
    "3F": Remedy.REJOIN,  # no schema, or
    "42P01": Remedy.REJOIN,  # no table: the database was replaced, and a new start migrates it
    "40": Remedy.RETRY,  # a deadlock
    "53": Remedy.RETRY,  # out of disk, memory or connections
    "55P03": Remedy.RETRY,  # lock_timeout
    "57014": Remedy.RETRY,  # statement_timeout, or an administrator's cancellation
    "57": Remedy.REJOIN,  # a shutdown or a crash
    "58": Remedy.REJOIN,  # input or output
}
# libpq gives a failed connection no SQLSTATE. In another language these are waited out, with the server's words.
_REFUSED_LOGIN: Final = re.compile(
    r'authentication failed|no password supplied|pg_hba\.conf|(database|role) ".*" does not exist|'
    r"not permitted to log in|permission denied for database|certificate verify failed|does not match host name"
)


def remedy_for(error: BaseException) -> Remedy | None:
    """None for an error that is not Postgres's. To rejoin is to start again from a new connection."""
    error = cause(error)
    if not isinstance(error, psycopg.Error):
        return None
    if state := error.sqlstate:
        return _REMEDIES.get(state) or _REMEDIES.get(state[:2], Remedy.REFUSE)
    return Remedy.REFUSE if _REFUSED_LOGIN.search(str(error)) else Remedy.REJOIN


def diagnose(error: BaseException, settings: Settings) -> tuple[Remedy | None, str]:
    """The remedy, with what is waited for or what was refused. None for a bug."""
    if remedy := remedy_for(error):
        described = describe_failure(settings.require_database_url(), error)
        return remedy, f"Cannot use {described}" if remedy is Remedy.REFUSE else described
    if isinstance(error, MissingTopic):
        return Remedy.RETRY, f"topic {error}, which `eci worker` creates"
    if isinstance(error, LogChanged):  # the next start compares it with the stored position
        return Remedy.REJOIN, f"a new start. {error}"
    if isinstance(error, NoLogin):
        return Remedy.RETRY, f"a login to Kafka. {error}"
    if isinstance(error, EciError):
        return Remedy.RETRY if isinstance(error, KafkaUnavailable) else Remedy.REFUSE, str(error)
    if remedy := kafka_failures.remedy_for(error):
        explained = kafka_failures.explain(error, settings, "the audit writer")
        return diagnose(explained, settings) if isinstance(explained, NoLogin) else (remedy, str(explained))
    return None, f"a retry after {type(error).__name__}"
