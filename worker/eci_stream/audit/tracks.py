"""Numbers for (series, horizon, level), so that an outcome's row holds no name."""

import orjson
from sqlalchemy import Engine, text
from xxhash import xxh3_64_digest, xxh3_128_hexdigest

from eci_stream.audit.columns import Columns
from eci_stream.audit.database import release_locks_if_frozen, use_indexes
from eci_stream.audit.track_keys import UNREGISTERED, TrackKeys
from eci_stream.engine.events import Horizon
from eci_stream.machine.tables import Ints

_MOST_REMEMBERED = 500_000

_WANTED = """
    json_to_recordset(CAST(:wanted AS json))
    AS w (digest uuid, series_key bigint, level float8, series text, horizon text)
"""
# NOT EXISTS, because a conflict alone would use up a number. The order keeps two writers from deadlocking.
_INSERT = text(f"""
    INSERT INTO eci_private.tracks (digest, series_key, level, app, series, horizon)
    SELECT digest, series_key, level, :app, series, horizon FROM {_WANTED}
    WHERE NOT EXISTS (SELECT FROM eci_private.tracks t WHERE t.digest = w.digest)
    ORDER BY digest ON CONFLICT (digest) DO NOTHING
""")
_SELECT = text("""
    SELECT array_agg((SELECT track FROM eci_private.tracks t WHERE t.digest = w.digest) ORDER BY place)
    FROM unnest(CAST(:digests AS uuid[])) WITH ORDINALITY AS w (digest, place)
""")


def series_key(app: str, series: str) -> int:
    """A stored hash of the name, to index and join on."""
    return int.from_bytes(xxh3_64_digest(orjson.dumps([app, series])), signed=True)


class Tracks:
    def __init__(self, database: Engine, app: str) -> None:
        self._database = database
        self._app = app
        self._keys = TrackKeys()

    def new_columns(self, count: int) -> Columns:
        if len(self._keys.rows) > _MOST_REMEMBERED:
            self._keys = TrackKeys()
        return Columns(self._keys, count)

    def register(self, keys: TrackKeys, places: Ints) -> None:
        """Give these keys their tracks. It commits on its own connection, so a number is never rolled back."""
        tracks = keys.rows.array()["track"]
        new = list(set(places[tracks[places] == UNREGISTERED].tolist()))
        if not new:
            return
        wanted = [self._describe(*key) for key in keys.describe(new)]
        digests = "{" + ",".join(str(track["digest"]) for track in wanted) + "}"
        with self._database.begin() as connection:
            use_indexes(connection)
            release_locks_if_frozen(connection)
            connection.execute(_INSERT, {"app": self._app, "wanted": orjson.dumps(wanted).decode()})
            numbers = connection.execute(_SELECT, {"digests": digests}).scalar_one()
        tracks[new] = numbers

    def _describe(self, series: str, horizon: Horizon, level: float) -> dict[str, object]:
        horizon = None if horizon is None else str(horizon)
        return {
            "digest": xxh3_128_hexdigest(orjson.dumps([self._app, series, horizon, level.hex()])),
            "series_key": series_key(self._app, series),
            "level": level,
            "series": series,
            "horizon": horizon,
        }
