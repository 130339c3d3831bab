"""A digest of each series' stored rows, in the order stored.

The journal's chain cannot stand in for these. Once retention has removed a history's start, its rows follow from a
stored state as well as from the journal. And with a digest for each, erasing one series leaves the others checkable.
"""

from hashlib import sha256
from typing import NamedTuple

from sqlalchemy import Connection, text

from eci_stream.audit.database import has_relation
from eci_stream.audit.replaying import History
from eci_stream.audit.tracks import series_key

# Reports hold digests of exactly these bytes, so no column is ever added or moved.
_ROWS = """
    SELECT series, number, packed, digest FROM (
        SELECT series, series_key, number, level, record_send(ROW(
            number, series, horizon, level, id, time, issued_at, observed_at, forecast, lower, upper, actual,
            calibrated, issued_after_label, superseded, method, ps, quantiles
        )) AS packed
        FROM eci_private.{outcomes} JOIN eci_private.tracks USING (track) {quantiles}
        WHERE history = :history AND number > :after AND number <= :through
        UNION ALL
        SELECT series, series_key, number, NULL, record_send(ROW(
            number, series, time, observed_at, actual, late, duplicate
        ))
        FROM eci_private.revisions WHERE history = :history AND number <= :through
    ) rows LEFT JOIN ({removed}) base USING (series_key)
    ORDER BY number, level
"""
_QUANTILES = """
    LEFT JOIN (
        SELECT * FROM eci_private.quantiles WHERE number > :after AND number <= :through
    ) q USING (history, number, track, time)
    LEFT JOIN eci_private.probabilities USING (probabilities_key)
"""
_UPGRADED = _ROWS.format(
    outcomes="kept", quantiles=_QUANTILES, removed="SELECT * FROM eci_private.base_seals WHERE history = :history"
)
_BEFORE_THE_UPGRADE = _ROWS.format(
    outcomes="outcomes",
    quantiles="CROSS JOIN (SELECT NULL::float8[] AS ps, NULL::float8[] AS quantiles) none",
    removed="SELECT NULL::bigint AS series_key, NULL::bytea AS digest",
)
_SAVE = text("""
    INSERT INTO eci_private.base_seals
    SELECT series_key, :history, digest
    FROM unnest(CAST(:keys AS bigint[]), CAST(:digests AS bytea[])) AS n (series_key, digest)
    ON CONFLICT (series_key, history) DO UPDATE SET digest = excluded.digest
""")


class Digest(NamedTuple):
    last: int
    """The number of the series' last outcome in it."""
    value: bytes


def digest_rows(connection: Connection, history: History, through: int) -> dict[str, Digest]:
    """For each series that has a row up to that outcome. It goes on from the digest of the rows that were removed."""
    digests: dict[str, tuple[int, bytes]] = {}
    query = text(_UPGRADED if has_relation(connection, "eci_private", "base_seals") else _BEFORE_THE_UPGRADE)
    bounds = {"history": history.id, "after": history.removed_outcomes, "through": through}
    with connection.execute(query.execution_options(yield_per=10_000), bounds) as rows:
        for series, number, packed, removed in rows:
            before = digests[series][1] if series in digests else removed or bytes(32)
            digests[series] = number, sha256(before + packed).digest()
    return {series: Digest(*digest) for series, digest in digests.items()}


def keep_digests(connection: Connection, history: History, through: int) -> None:
    """Call this before removing the rows up to that outcome."""
    digests = digest_rows(connection, history, through)
    keys = [series_key(history.app, series) for series in digests]
    connection.execute(_SAVE, {"history": history.id, "keys": keys, "digests": [d.value for d in digests.values()]})
