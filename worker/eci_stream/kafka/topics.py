"""Creating the topics, and refusing ones that would break a guarantee."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any, Final

from kafka import errors
from kafka.admin import ConfigResource, ConfigResourceType, KafkaAdminClient

from eci_stream.errors import EciError
from eci_stream.kafka.failures import KafkaUnavailable, explain
from eci_stream.kafka.handshake import handshake_error
from eci_stream.kafka.login import login_for
from eci_stream.kafka.options import connection_options
from eci_stream.kafka.tokens import LoginFailure
from eci_stream.settings import Settings

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS: Final = 4

_CONFIGS: Final = {
    # Small segments and an eager cleaner keep recovery close to the size of the state.
    "changelog": {"cleanup.policy": "compact", "segment.bytes": "33554432", "min.cleanable.dirty.ratio": "0.3"},
    # These wait for the audit writer, through an outage of Postgres too.
    "outcomes": {"retention.ms": str(30 * 86_400_000)},
    "rejected": {"retention.ms": str(30 * 86_400_000)},
    "journal": {"retention.ms": str(30 * 86_400_000)},
    # Every change waits as long, and a series' last one stays, since it says what state the series is in.
    "health": {"cleanup.policy": "compact", "min.compaction.lag.ms": str(30 * 86_400_000)},
}
_INPUTS: Final = ("forecasts", "labels")
_SAFE_REPLICATION: Final = 3
_CLUSTER_DEFAULT: Final = -1


def connect_admin(settings: Settings, **options: Any) -> KafkaAdminClient:
    """Raises EciError for a refused login or an untrusted certificate, which no waiting would mend."""
    try:
        if login := login_for(settings):
            login.prepare()
        return KafkaAdminClient(client_id="eci-admin", **connection_options(settings), **options)
    except LoginFailure as failure:
        raise explain(failure, settings) from None
    except errors.KafkaTimeoutError:
        if refusal := handshake_error(settings):
            raise explain(refusal, settings) from None
        raise


@contextmanager
def admin_client(settings: Settings) -> Iterator[KafkaAdminClient]:
    """An admin client whose failures come out as sentences."""
    try:
        admin = connect_admin(settings, bootstrap_timeout_ms=5000)
        try:
            yield admin
        finally:
            admin.close()
    except errors.KafkaError as error:
        raise explain(error, settings) from None


def ensure_topics(settings: Settings) -> int:
    """Create the missing topics and check the others. Returns the partition count that all but the inputs share."""
    names: dict[str, str] = asdict(settings.topics)
    with admin_client(settings) as admin:
        present = set(admin.list_topics()) & set(names.values())
        partitions = _own_partition_count(admin, sorted(present), settings)
        missing = {role: name for role, name in names.items() if name not in present}
        if missing:
            _create(admin, missing, partitions, settings)
            # Another process may have won the race.
            partitions = _own_partition_count(admin, sorted(names.values()), settings)
        _check_configs(admin, {role: name for role, name in names.items() if name in present and role not in _INPUTS})
    return partitions


def add_partitions(admin: KafkaAdminClient, name: str, count: int, *, only_try: bool) -> None:
    """Up to that count."""
    try:
        admin.create_partitions({name: count}, validate_only=only_try)
    except errors.InvalidPartitionsError:
        return  # it has them, which the broker that was asked before had not heard
    except (errors.TopicAuthorizationFailedError, errors.ClusterAuthorizationFailedError):
        raise EciError(
            f"This user may not add partitions to topic {name}. Grant the ACLs listed in docs/operations.md."
        ) from None


def _own_partition_count(admin: KafkaAdminClient, names: list[str], settings: Settings) -> int:
    """A new app takes its inputs' count if they have just one, since it can then read them side by side."""
    counts = {topic["name"]: len(topic["partitions"]) for topic in admin.describe_topics(names)} if names else {}
    counts = {name: count for name, count in counts.items() if count}
    theirs = {counts.pop(name) for name in (settings.topics.forecasts, settings.topics.labels) if name in counts}
    listed = ", ".join(f"{name} has {count}" for name, count in sorted(counts.items()))
    if len(set(counts.values())) > 1:
        raise EciError(
            f"The topics that the worker writes must all have the same number of partitions, but {listed}. "
            f"If a move to more partitions is unfinished, or some were added by hand, run `eci repartition "
            f"{max(counts.values())}`. Otherwise recreate the odd ones."
        )
    found = next(iter(counts.values()), None)
    if found and settings.partitions and found != settings.partitions:
        raise EciError(
            f"ECI_PARTITIONS is {settings.partitions}, but {listed}. "
            + (
                f"Set it to {found}, or stop the workers and run `eci repartition {settings.partitions}`."
                if settings.partitions > found
                else f"Set it to {found}. If `eci repartition {found}` was stopped before its end, run it again."
            )
        )
    return found or settings.partitions or (theirs.pop() if len(theirs) == 1 else DEFAULT_PARTITIONS)


def _create(admin: KafkaAdminClient, missing: dict[str, str], partitions: int, settings: Settings) -> None:
    replication = settings.replication
    for role, name in missing.items():
        try:
            replication = replication or _fitting_replication(admin, name)
            durable = {"cleanup.policy": "delete", "min.insync.replicas": "2" if replication >= 3 else "1"}
            configs = durable | _CONFIGS.get(role, {})
            admin.create_topics(
                {name: {"num_partitions": partitions, "replication_factor": replication, "configs": configs}}
            )
            log.info("Created topic %s with %d partitions and replication %d", name, partitions, replication)
        except errors.TopicAlreadyExistsError:
            continue
        except (errors.TopicAuthorizationFailedError, errors.ClusterAuthorizationFailedError):
            if role in _INPUTS:
                raise EciError(
                    f"Topic {name} is missing or hidden from this user, who is not allowed to create it. Check "
                    f"{role}_topic, or have it created. Grant the ACLs listed in docs/operations.md."
                ) from None
            wanted = "".join(f", {key}={value}" for key, value in _CONFIGS.get(role, {}).items())
            raise EciError(
                f"Topic {name} is missing or hidden from this user, who is not allowed to create it. Have it created "
                f"with {partitions} partitions{wanted}. Grant the ACLs listed in docs/operations.md."
            ) from None
        except errors.InvalidReplicationFactorError:
            wanted = f"replication {replication}" if replication else "its default.replication.factor"
            raise KafkaUnavailable(
                f"Kafka has too few brokers up to create {name} with {wanted}. "
                "Start the others, or set ECI_REPLICATION lower."
            ) from None
    admin.wait_for_topics(list(missing.values()), timeout_ms=30_000)


def _fitting_replication(admin: KafkaAdminClient, name: str) -> int:
    """One replica for each broker, up or down, to at most three; or the cluster's default, if that is more."""

    def trial(replication: int) -> int:
        topic = {"num_partitions": 1, "replication_factor": replication}
        (answer,) = admin.create_topics({name: topic}, validate_only=True)["topics"]
        return max(int(answer.get("replication_factor", 1)), replication)

    # KRaft counts the brokers that are down when it tries a topic. Under ZooKeeper, only other topics still name them.
    partitions = [partition for topic in admin.describe_topics() for partition in topic["partitions"]]
    least = min(len({node for partition in partitions for node in partition["replica_nodes"]}), _SAFE_REPLICATION)
    with suppress(errors.PolicyViolationError):
        least = max(least, trial(_CLUSTER_DEFAULT))
    for replication in range(_SAFE_REPLICATION, max(least, 1), -1):
        with suppress(errors.InvalidReplicationFactorError, errors.PolicyViolationError):
            return trial(replication)
    return max(least, 1)


def _check_configs(admin: KafkaAdminClient, names: dict[str, str]) -> None:
    if not names:
        return
    resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names.values()]
    described: dict[str, Any] = admin.describe_configs(resources, config_filter="all").get("topic", {})
    for role, name in names.items():
        configs = {key: config["value"] for key, config in described.get(name, {}).items()}
        if not configs:
            continue
        policy = configs["cleanup.policy"]
        if role == "changelog" and policy != "compact":
            raise EciError(f"Topic {name} has cleanup.policy={policy}, which deletes state. Set it to compact.")
        if role not in ("changelog", "health") and "compact" in policy:
            raise EciError(f"Topic {name} has cleanup.policy={policy}, which drops unread events. Set it to delete.")
        if int(configs["max.message.bytes"]) < 1_000_000:
            raise EciError(
                f"Topic {name} has max.message.bytes={configs['max.message.bytes']}, too small for the worker's "
                "batches. Raise it to Kafka's default, 1048588."
            )
