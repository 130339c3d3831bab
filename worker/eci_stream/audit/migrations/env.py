"""Run by Alembic, inside the transaction that `audit.migrate` holds."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], version_table_schema="eci_private")
context.run_migrations()
