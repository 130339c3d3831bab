-- Each partition that has rows in eci_private.waiting. They are taken afresh from the worker's state unless
-- changelog_id is that of the topic which holds it.
CREATE TABLE eci_private.tallies (
    tally integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    app text NOT NULL,
    partition integer NOT NULL,
    changelog_id text,
    UNIQUE (app, partition)
);

-- One row per interval that has no outcome yet, under the track of its first level. A deleted series can publish an
-- id again, so each outcome removes one row: the one with the lowest place in the topic.
CREATE TABLE eci_private.waiting (
    track integer NOT NULL,
    tally integer NOT NULL,
    time timestamptz NOT NULL,
    issued_at timestamptz NOT NULL,
    place bigint NOT NULL,
    id uuid NOT NULL,
    forecast float8 NOT NULL,
    calibrated boolean NOT NULL,
    method text NOT NULL,
    bounds json NOT NULL,
    quantiles json,
    PRIMARY KEY (track, time, id, place)
) WITH (autovacuum_vacuum_scale_factor = 0.05);
DO $$ BEGIN
    ALTER TABLE eci_private.waiting ALTER quantiles SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN NULL;
END $$;

-- Outcomes that were stored before their intervals were read.
CREATE TABLE eci_private.unmatched (
    tally integer NOT NULL,
    place bigint NOT NULL,
    track integer NOT NULL,
    time timestamptz NOT NULL,
    id uuid NOT NULL,
    published_ms bigint NOT NULL,
    PRIMARY KEY (tally, place)
);

CREATE VIEW eci.latest AS
SELECT series, horizon, time, each.level, each.lower, each.upper, forecast,
    CASE WHEN calibrated THEN 'calibrated' ELSE 'warming' END AS status,
    issued_at, quantiles::jsonb, method, replace(id::text, '-', '') AS id, app
FROM (
    SELECT DISTINCT ON (series, app, horizon, time) series, app, horizon, w.*
    FROM eci_private.waiting w JOIN eci_private.tracks USING (track)
    ORDER BY series, app, horizon, time, issued_at DESC, place DESC
) newest, json_to_recordset(bounds) AS each (level float8, lower float8, upper float8);
COMMENT ON VIEW eci.latest IS 'The newest interval for each series, horizon, time and level whose label has not come';

-- Each series' last change of state. Names that differ only in case or spacing share a likeness.
CREATE TABLE eci_private.health (
    digest uuid PRIMARY KEY,
    likeness bigint NOT NULL,
    since timestamptz NOT NULL,
    app text NOT NULL,
    series text NOT NULL,
    state text NOT NULL,
    previous text,
    detail text NOT NULL
);
CREATE INDEX health_by_series ON eci_private.health USING hash (series);
CREATE INDEX health_by_likeness ON eci_private.health (likeness);

-- Twins usually live on different partitions, so the worker that wrote the detail may not have seen both.
CREATE VIEW eci.health AS
SELECT series, state, since,
    detail || coalesce(CASE WHEN state IN ('unjoined', 'warming', 'silent') AND detail !~ 'differs only in case' THEN (
        SELECT ' The series "' || min(twin.series) || '" differs only in case or spacing: send both under one name.'
        FROM eci_private.health twin WHERE twin.likeness = h.likeness AND twin.digest <> h.digest
    ) END, '') AS detail,
    previous, app
FROM eci_private.health h;
COMMENT ON VIEW eci.health IS 'The state of each series that the worker has seen, since when, and why';

SET LOCAL lock_timeout = '2s';
ALTER TABLE eci_private.positions DROP CONSTRAINT positions_stream_check, ADD level_at timestamptz;

CREATE VIEW eci.freshness AS
SELECT audited.app, view, CASE WHEN count(followed.level_at) = count(*) THEN min(followed.level_at) END AS as_of
FROM eci_private.positions audited
CROSS JOIN (VALUES ('latest', 'intervals'), ('health', 'health')) AS views (view, stream)
LEFT JOIN eci_private.positions followed
    ON (followed.app, followed.stream, followed.partition) = (audited.app, views.stream, audited.partition)
WHERE audited.stream = 'outcomes' GROUP BY 1, 2;
COMMENT ON VIEW eci.freshness IS 'When eci.latest and eci.health were last known to be level with Kafka';
