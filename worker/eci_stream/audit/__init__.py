"""The record in Postgres of what became of every interval, and the reports on it."""
