"""Creates the audit schema, or brings it up to this release."""

import threading
from pathlib import Path

from sqlalchemy import Connection, text

from eci_stream.audit.database import connected
from eci_stream.errors import EciError

_MIGRATIONS = Path(__file__).with_name("migrations")
_ADVISORY_LOCK = int.from_bytes(b"eci-ddl")
_ALEMBIC = threading.Lock()  # Alembic keeps its context in module globals


class NarrowEncoding(EciError):
    pass


def migrate(database_url: str) -> None:
    """Safe to call from several processes at once. An up-to-date database is only read."""
    with connected(database_url) as connection:
        upgrade(connection)


def upgrade(connection: Connection) -> None:
    with connection.begin():
        check_encoding(connection)
        if is_current(connection):
            return
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
    with _ALEMBIC, connection.begin():
        connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _ADVISORY_LOCK})
        if not is_current(connection):
            _create_schemas(connection)
            command.upgrade(config, "head")


def check_encoding(connection: Connection) -> None:
    encoding = connection.scalar(text("SHOW server_encoding"))
    if encoding not in ("UTF8", "SQL_ASCII"):  # the second keeps whatever bytes it is given
        raise NarrowEncoding(
            f"The audit database has encoding {encoding}, which cannot hold every series' name. Create one with "
            "`CREATE DATABASE eci ENCODING 'UTF8' TEMPLATE template0`, bring any history over with pg_dump, and point "
            "ECI_DATABASE_URL at it."
        )


def is_current(connection: Connection) -> bool:
    """Whether the schema is this release's. Raises if it is a later one's."""
    return stored_version(connection) == _known_versions()[-1]


def stored_version(connection: Connection) -> str | None:
    """None if there is no schema. Raises if it is a later release's."""
    exists = "SELECT 1 FROM pg_tables WHERE schemaname = 'eci_private' AND tablename = 'alembic_version'"
    if not connection.scalar(text(exists)):
        return None
    stored: str | None = connection.scalar(text("SELECT version_num FROM eci_private.alembic_version"))
    known = _known_versions()
    if stored is not None and stored not in known:
        raise EciError(
            f"The audit database has schema version {stored}, from a newer release of eci-stream; this release knows "
            f"up to {known[-1]}. Upgrade eci-stream, or point ECI_DATABASE_URL at another database."
        )
    return stored


def _known_versions() -> list[str]:
    return sorted(path.name[:4] for path in (_MIGRATIONS / "versions").glob("[0-9]*.py"))


def _create_schemas(connection: Connection) -> None:
    # IF NOT EXISTS would need the right to create schemas even where an administrator has made them.
    present = set(connection.scalars(text("SELECT nspname FROM pg_namespace")))
    for schema in {"eci", "eci_private"} - present:
        connection.execute(text(f"CREATE SCHEMA {schema}"))
