"""How an app stands, seen from outside its workers: what `eci status` prints.

States come from the health topic, which `eci.health` follows. So they are right even while the audit is behind.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Final

from kafka import KafkaAdminClient
from kafka.errors import GroupAuthorizationFailedError
from sqlalchemy import text

from eci_stream.audit.database import has_relation, snapshot
from eci_stream.audit.freshness import staleness
from eci_stream.engine.published import STATES
from eci_stream.errors import EciError, InputError
from eci_stream.kafka.groups import Group, ask_about_groups, committed_offsets, describe_group
from eci_stream.settings import Settings
from eci_stream.stream.survey_topics import Rejections, SeriesHealth, read_health, read_rejections

_WORST_FIRST: Final = ("broken", "silent", "unjoined", "rejected", "revised", "warming")
_HEALTH: Final = text("SELECT series, state, since, detail FROM eci.health WHERE app = :app")


@dataclass
class Survey:
    """A part is None if it is not in use, or could not be seen. `problems` says which."""

    app: str
    complete: bool = True
    """Whether Kafka, and the database if one is set, could be asked."""
    problems: list[str] = field(default_factory=list)
    stream: Group | None = None
    audit: Group | None = None
    webhook: Group | None = None
    rejections: Rejections | None = None
    states: dict[str, int] = field(default_factory=dict)
    series: list[SeriesHealth] = field(default_factory=list)
    """Those that are not ok, the worst first."""

    @property
    def ok(self) -> bool:
        return not (self.problems or self.series)


def take_survey(settings: Settings) -> Survey:
    survey = Survey(settings.app)
    health: dict[str, SeriesHealth | None] = {}
    for ask in (_ask_database, _ask_kafka):
        try:
            health |= ask(settings, survey)
        except InputError:
            raise
        except EciError as error:
            survey.complete = False
            survey.problems.append(str(error))
    survey.problems += _group_problems(survey)
    known = [one for one in health.values() if one]
    survey.states = dict.fromkeys(STATES, 0) | Counter(one.state for one in known)
    rank = {state: place for place, state in enumerate(_WORST_FIRST)}
    survey.series = sorted((o for o in known if o.state != "ok"), key=lambda o: (rank.get(o.state, -1), o.series))
    return survey


def _ask_database(settings: Settings, survey: Survey) -> dict[str, SeriesHealth | None]:
    if settings.database_url is None:
        return {}
    with snapshot(settings.require_database_url()) as connection:
        if not has_relation(connection, "eci", "health"):
            raise EciError("The database has no eci.health. Run this release's `eci worker` on it.")
        if warning := staleness(connection, settings.app, "health"):
            survey.problems.append(warning)
        return {row.series: SeriesHealth(*row) for row in connection.execute(_HEALTH, {"app": settings.app})}


def _ask_kafka(settings: Settings, survey: Survey) -> dict[str, SeriesHealth | None]:
    return ask_about_groups(settings, lambda admin: _read_kafka(admin, settings, survey))


def _read_kafka(admin: KafkaAdminClient, settings: Settings, survey: Survey) -> dict[str, SeriesHealth | None]:
    topics = settings.topics
    inputs = (topics.forecasts, topics.labels, topics.rerouted)
    audited = (topics.outcomes, topics.journal, topics.rejected)
    present = admin.list_topics()
    if missing := [topic for topic in (*inputs, *audited, topics.health) if topic not in present]:
        raise EciError(
            f"There is no topic {missing[0]} at {settings.brokers}, or no access to it. "
            "Start `eci worker`, which creates it, or check ECI_APP."
        )
    survey.stream = describe_group(admin, settings, settings.group, inputs)
    audit = describe_group(admin, settings, settings.audit_group, audited)
    if settings.database_url or audit.members or committed_offsets(admin, audit.name):
        survey.audit = audit
    survey.webhook = _webhook(admin, settings)
    survey.rejections = read_rejections(admin, settings)
    return read_health(admin, settings)


def _webhook(admin: KafkaAdminClient, settings: Settings) -> Group | None:
    """The URL is a secret, which whoever asks may not have."""
    try:
        if not (settings.webhook_url or committed_offsets(admin, settings.webhook_group)):
            return None
    except GroupAuthorizationFailedError:
        return None
    group = describe_group(admin, settings, settings.webhook_group, [settings.topics.health])
    return group if settings.webhook_url or group.members else None


def _group_problems(survey: Survey) -> Iterator[str]:
    for group, absent, late in (
        (
            survey.stream,
            "No worker is running: no interval is published, and the states are those that the last one left.",
            "The stream is far behind its input, and so are the states.",
        ),
        (
            survey.audit,
            "No audit writer is running, or it is waiting. Start `eci worker`, or read its log.",
            "The audit is far behind. The writer's log says what it waits for.",
        ),
        (
            survey.webhook,
            "No worker is posting to the webhook. Give the workers ECI_WEBHOOK_URL.",
            "The webhook is far behind. The worker's log says what the receiver answers.",
        ),
    ):
        if group and not group.members:
            yield absent
        elif group and group.behind:
            yield late
