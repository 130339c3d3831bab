"""Quantiles, coverage by lead, and outcomes by the latest labels. No stored row is read or rewritten."""

from pathlib import Path

from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for part in ("tables", "views", "grants"):
        script = Path(__file__).with_name(f"0002_{part}.sql").read_text(encoding="utf-8")
        op.get_bind().exec_driver_sql(script, execution_options={"no_parameters": True})
