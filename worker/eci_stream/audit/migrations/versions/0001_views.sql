-- Postgres raises an error on float overflow and underflow. These two keep every view clear of both.
CREATE FUNCTION eci_private.distance(low float8, high float8) RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN least(greatest(high, -1e120), 1e120) - least(greatest(low, -1e120), 1e120);

CREATE FUNCTION eci_private.mean(total float8, n bigint) RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN n = 0 THEN NULL WHEN total < 1e-290 THEN 0 ELSE total / n END;

-- The one definition of a miss, a width and a score. With one side open, the score is the quantile loss of
-- the other side over the miss rate, as the Winkler score is for two.
CREATE VIEW eci_private.judged AS
SELECT o.*, t.app, t.series, t.series_key, t.horizon, t.level,
    o.calibrated AND o.actual IS NOT NULL AS counted,
    (o.actual < o.lower) IS TRUE AS below,
    (o.actual > o.upper) IS TRUE AS above,
    CASE WHEN o.lower IS NOT NULL AND o.upper IS NOT NULL THEN eci_private.distance(o.lower, o.upper) END AS width,
    CASE
        WHEN o.actual IS NULL THEN NULL
        WHEN o.lower IS NOT NULL AND o.upper IS NOT NULL THEN eci_private.distance(o.lower, o.upper) + CASE
            WHEN o.actual < o.lower THEN eci_private.distance(o.actual, o.lower) * (2 / (1 - t.level))
            WHEN o.actual > o.upper THEN eci_private.distance(o.upper, o.actual) * (2 / (1 - t.level))
            ELSE 0 END
        WHEN o.actual <= o.upper THEN eci_private.distance(o.actual, o.upper)
        WHEN o.actual >= o.lower THEN eci_private.distance(o.lower, o.actual)
        WHEN o.actual > o.upper THEN eci_private.distance(o.upper, o.actual) / (1 - t.level)
            - eci_private.distance(o.upper, o.actual)
        WHEN o.actual < o.lower THEN eci_private.distance(o.actual, o.lower) / (1 - t.level)
            - eci_private.distance(o.actual, o.lower)
    END AS winkler
FROM eci_private.outcomes o JOIN eci_private.tracks t USING (track);

-- Each revision, and whether the same value was already held when it came.
CREATE VIEW eci_private.compared_revisions AS
SELECT r.*, r.late AND (
    EXISTS (
        SELECT FROM eci_private.tracks t JOIN eci_private.outcomes o USING (track)
        WHERE t.series_key = r.series_key AND t.series = r.series AND o.time = r.time AND o.actual = r.actual
            AND (o.history, o.number) < (r.history, r.number)
    ) OR EXISTS (
        SELECT FROM eci_private.revisions e
        WHERE e.series_key = r.series_key AND e.series = r.series AND e.time = r.time AND e.actual = r.actual
            AND (e.history, e.number) < (r.history, r.number)
    )
) AS repeats
FROM eci_private.revisions r;

CREATE VIEW eci.outcomes AS
SELECT series, horizon, time, level, lower, upper,
    CASE WHEN calibrated THEN 'calibrated' ELSE 'warming' END AS status,
    actual,
    CASE WHEN actual IS NOT NULL THEN NOT (below OR above) END AS covered,
    CASE WHEN below THEN 'below' WHEN above THEN 'above' END AS missed,
    forecast, width, winkler, issued_at, observed_at, method, issued_after_label, superseded,
    replace(id::text, '-', '') AS id, app
FROM eci_private.judged;
COMMENT ON VIEW eci.outcomes IS 'One row per published interval and level, with the actual as first reported';

CREATE VIEW eci.coverage AS
SELECT series, horizon, level, n, below + above AS misses,
    (n - below - above)::float8 / nullif(n, 0) AS coverage,
    eci_private.mean(width_sum, bounded) AS mean_width,
    eci_private.mean(winkler_sum, scored) AS winkler,
    below AS misses_below, above AS misses_above, n - bounded AS unbounded, warming, unlabelled,
    first_time, last_time, app
FROM eci_private.totals JOIN eci_private.tracks USING (track);
COMMENT ON VIEW eci.coverage IS 'Coverage of calibrated, labelled intervals per series, horizon and level';

CREATE VIEW eci.coverage_by_day AS
SELECT series, horizon, level, (time AT TIME ZONE 'UTC')::date AS day,
    count(*) AS n, count(*) FILTER (WHERE below OR above) AS misses,
    count(*) FILTER (WHERE NOT (below OR above))::float8 / count(*) AS coverage,
    eci_private.mean(sum(width), count(width)) AS mean_width,
    eci_private.mean(sum(winkler), count(winkler)) AS winkler,
    count(*) FILTER (WHERE below) AS misses_below, count(*) FILTER (WHERE above) AS misses_above, app
FROM eci_private.judged WHERE counted GROUP BY app, series, horizon, level, day;
COMMENT ON VIEW eci.coverage_by_day IS 'eci.coverage per UTC day of the time forecast';

CREATE VIEW eci.coverage_by_hour AS
SELECT series, horizon, level, date_part('hour', time AT TIME ZONE 'UTC')::integer AS hour,
    count(*) AS n, count(*) FILTER (WHERE below OR above) AS misses,
    count(*) FILTER (WHERE NOT (below OR above))::float8 / count(*) AS coverage,
    eci_private.mean(sum(width), count(width)) AS mean_width,
    eci_private.mean(sum(winkler), count(winkler)) AS winkler,
    count(*) FILTER (WHERE below) AS misses_below, count(*) FILTER (WHERE above) AS misses_above, app
FROM eci_private.judged WHERE counted GROUP BY app, series, horizon, level, hour;
COMMENT ON VIEW eci.coverage_by_hour IS 'eci.coverage per UTC hour of the day, 0 to 23';

CREATE VIEW eci_private.latest_revisions AS
SELECT DISTINCT ON (series_key, series, time) series_key, series, time, actual
FROM eci_private.revisions WHERE NOT duplicate
ORDER BY series_key, series, time, history DESC, number DESC;

CREATE VIEW eci.unlabelled AS
SELECT j.series, j.horizon, j.time, j.level, j.lower, j.upper,
    CASE WHEN j.calibrated THEN 'calibrated' ELSE 'warming' END AS status,
    j.forecast, j.issued_at, j.method, r.actual AS late_actual, replace(j.id::text, '-', '') AS id, j.app
FROM eci_private.judged j LEFT JOIN eci_private.latest_revisions r USING (series_key, series, time)
WHERE j.actual IS NULL;
COMMENT ON VIEW eci.unlabelled IS 'Intervals whose label did not come in time, with the label if it came later';

CREATE VIEW eci.revisions AS
SELECT r.series, r.time,
    (
        SELECT j.actual FROM eci_private.judged j
        WHERE j.series_key = r.series_key AND j.series = r.series AND j.time = r.time AND j.actual IS NOT NULL
        ORDER BY j.history, j.number LIMIT 1
    ) AS first_actual,
    r.actual, r.observed_at,
    row_number() OVER (PARTITION BY r.app, r.series, r.time ORDER BY r.history, r.number) AS revision, r.app
FROM eci_private.revisions r WHERE NOT r.duplicate;
COMMENT ON VIEW eci.revisions IS 'Every new value for a settled label, and every label that came too late';

CREATE VIEW eci.coverage_revised AS
WITH changes AS (
    SELECT j.track, count(*) AS revised, count(*) FILTER (WHERE j.actual IS NULL) AS late,
        count(*) FILTER (WHERE r.actual < j.lower OR r.actual > j.upper)
            - count(*) FILTER (WHERE j.below OR j.above) AS extra_misses
    FROM eci_private.latest_revisions r JOIN eci_private.judged j USING (series_key, series, time)
    WHERE j.calibrated AND j.actual IS DISTINCT FROM r.actual
    GROUP BY j.track
), both_ways AS (
    SELECT track, n, below + above AS misses, coalesce(revised, 0) AS revised,
        n + coalesce(late, 0) AS revised_n, below + above + coalesce(extra_misses, 0) AS revised_misses
    FROM eci_private.totals LEFT JOIN changes USING (track)
)
SELECT series, horizon, level, n, misses, (n - misses)::float8 / nullif(n, 0) AS coverage,
    revised, revised_n, revised_misses,
    (revised_n - revised_misses)::float8 / nullif(revised_n, 0) AS revised_coverage, app
FROM both_ways JOIN eci_private.tracks USING (track);
COMMENT ON VIEW eci.coverage_revised IS 'Coverage against labels as first reported, and as last revised';

CREATE VIEW eci.rejected AS
SELECT timestamp, reason, message, topic, partition, "offset", index, original, encoding, truncated, app
FROM eci_private.rejected;
COMMENT ON VIEW eci.rejected IS 'Events that were refused, and why';

CREATE VIEW eci.gaps AS
SELECT accepted_at, accepted_by, reason, topic, partition, stopped_at_offset, resumed_at_offset, app
FROM eci_private.gaps;
COMMENT ON VIEW eci.gaps IS 'Records that Kafka lost before the audit stored them';
