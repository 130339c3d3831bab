"""Adds tables and views. No stored row is read or rewritten."""

from pathlib import Path

from alembic import op

revision = "0002"
down_revision = "0001"

_NOTE_RELATIONS = """
    SELECT set_config('eci.relations_before', array_agg(oid)::text, true) FROM pg_class
    WHERE relnamespace IN ('eci'::regnamespace, 'eci_private'::regnamespace)
"""


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(_NOTE_RELATIONS)
    for part in sorted(Path(__file__).parent.glob("0002_*.sql")):
        connection.exec_driver_sql(part.read_text(encoding="utf-8"), execution_options={"no_parameters": True})
