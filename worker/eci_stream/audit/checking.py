"""The whole check of a stored history, which `eci verify` and the report for an auditor share."""

from collections.abc import Callable, Sequence

from sqlalchemy import Connection, text

from eci_stream.audit.chain import broken_links
from eci_stream.audit.migrate import stored_version
from eci_stream.audit.replaying import History, read_histories
from eci_stream.audit.verification import Verdict, verify
from eci_stream.errors import EciError

_IS_DENIED = text("SELECT NOT has_schema_privilege(oid, 'USAGE') FROM pg_namespace WHERE nspname = 'eci_private'")


def require_histories(connection: Connection, app: str) -> list[History]:
    if connection.scalar(_IS_DENIED):
        raise EciError(
            "Checking the history reads the audit's own tables. Connect as a member of the role eci_auditor."
        )
    histories = read_histories(connection, app) if stored_version(connection) else []
    if not histories:
        raise EciError(
            f"This database holds no audit of app {app}. Run `eci worker` on it, or check --app and ECI_DATABASE_URL."
        )
    return histories


def check_history(
    connection: Connection, histories: Sequence[History], progress: Callable[[int], None], tolerance: float = 0.0
) -> Verdict:
    """The rows against the journal, and the journal against its stored chain."""
    verdict = verify(connection, histories, progress, tolerance)
    failed = {problem.partition for problem in verdict.problems}
    verdict.problems += broken_links(connection, [history for history in histories if history.partition not in failed])
    return verdict
