"""The audit's benchmarks, as results."""

from collections.abc import Iterator

from benchmarks import audit_queries, audit_rows
from benchmarks.results import Result, figure
from benchmarks.session import Session

_QUERIES = {"last_30_days": "one series' last 30 days", "overview": "overview of all series"}


def rows(session: Session) -> Iterator[Result]:
    """Audit rows per second, against a raw COPY."""
    found = audit_rows.measure(session.brokers, session.database_url, session.size(400_000, 150_000), runs=session.runs)
    ours, peer = f"{figure(found['writer_rows_per_s'])} rows/s", f"Raw COPY: {figure(found['copy_rows_per_s'])} rows/s"
    yield Result("Audit rows per second", found["ratio"], ours=ours, compared_with=peer, samples=found)


def queries(session: Session) -> Iterator[Result]:
    """Ingest and queries at one, ten and thirty million outcomes, and retention."""
    found = audit_queries.measure(session.database_url, session.size(30_000_000, 150_000), runs=session.runs)
    session.measured["bytes_per_row"] = found["bytes_per_row"]
    for stop in [*found["earlier"], found]:
        size, ingest = f"{stop['outcomes']:,} outcomes", stop["ingest"]
        yield Result(
            f"Ingest at {size}",
            ingest["against_a_new_database"],
            ours=f"{figure(ingest['rows_per_s'])} rows/s",
            compared_with="A new database",
            spread=tuple(ingest["spread"]),
        )
        for key, title in _QUERIES.items():
            ours = f"{stop[key]['rows']:,} rows from {size}"
            yield Result(f"Query: {title}", stop[key]["median_s"], "s", ours, samples=stop)
    for how, removal in (found["retention"] or {}).items():
        yield Result(f"Retention of a million rows, {how}", removal["s_per_million"], "s", f"{removal['rows']:,} rows")
