-- The definitions of eci_private.judged, against each label's latest value.
CREATE VIEW eci.outcomes_revised AS
SELECT series, horizon, time, level, lower, upper,
    CASE WHEN calibrated THEN 'calibrated' ELSE 'warming' END AS status,
    latest AS actual,
    CASE WHEN latest IS NOT NULL THEN (latest < lower OR latest > upper) IS NOT TRUE END AS covered,
    CASE WHEN latest < lower THEN 'below' WHEN latest > upper THEN 'above' END AS missed,
    forecast, width,
    CASE WHEN latest IS NOT NULL THEN coalesce(
        width + excess * (2 / (1 - level)),
        CASE
            WHEN excess > 0 THEN excess / (1 - level) - excess
            WHEN upper IS NOT NULL THEN eci_private.distance(latest, upper)
            WHEN lower IS NOT NULL THEN eci_private.distance(lower, latest)
        END
    ) END AS winkler,
    issued_at, coalesce(j.observed_at, r.observed_at) AS observed_at, method, issued_after_label, superseded,
    replace(id::text, '-', '') AS id, app, j.actual AS first_actual, r.observed_at AS revised_at
FROM eci_private.judged j
    LEFT JOIN LATERAL (
        SELECT actual, observed_at FROM eci_private.revisions r
        WHERE (r.series_key, r.series, r.time) = (j.series_key, j.series, j.time) AND NOT duplicate
        ORDER BY history DESC, number DESC LIMIT 1
    ) r ON true,
    LATERAL (SELECT coalesce(r.actual, j.actual) AS latest) label,
    LATERAL (
        SELECT CASE
            WHEN latest < lower THEN eci_private.distance(latest, lower)
            WHEN latest > upper THEN eci_private.distance(upper, latest)
            ELSE 0
        END AS excess
    ) miss;
COMMENT ON VIEW eci.outcomes_revised IS 'eci.outcomes with the actual as last revised';

-- A product too small for a float would be an error.
CREATE FUNCTION eci_private.pinball(p float8, value float8, actual float8) RETURNS float8
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN actual > value THEN CASE
        WHEN p < 1e-30 OR eci_private.distance(value, actual) < 1e-290 THEN 0
        ELSE p * eci_private.distance(value, actual) END
    WHEN actual <= value THEN CASE
        WHEN eci_private.distance(actual, value) < 1e-290 THEN 0
        ELSE (1 - p) * eci_private.distance(actual, value) END
END;

-- The LIMIT on the outcomes makes the quantiles lead the plan, so a series that has none costs nothing.
CREATE VIEW eci.quantiles AS
SELECT t.series, t.horizon, q.time, each.p, each.value,
    CASE WHEN o.calibrated THEN 'calibrated' ELSE 'warming' END AS status,
    o.actual, eci_private.pinball(each.p, each.value, o.actual) AS pinball,
    coalesce(r.actual, o.actual) AS revised_actual,
    eci_private.pinball(each.p, each.value, coalesce(r.actual, o.actual)) AS revised_pinball,
    o.forecast, o.issued_at, o.superseded, replace(o.id::text, '-', '') AS id, t.app
FROM eci_private.quantiles q
    JOIN eci_private.tracks t USING (track)
    JOIN eci_private.probabilities USING (probabilities_key)
    CROSS JOIN LATERAL (
        SELECT * FROM eci_private.kept o
        WHERE (o.history, o.number, o.track, o.time) = (q.history, q.number, q.track, q.time) LIMIT 1
    ) o
    LEFT JOIN LATERAL (
        SELECT actual FROM eci_private.revisions r
        WHERE (r.series_key, r.series, r.time) = (t.series_key, t.series, q.time) AND NOT duplicate
        ORDER BY history DESC, number DESC LIMIT 1
    ) r ON true,
    LATERAL (SELECT unnest(ps) AS p, unnest(q.quantiles) AS value) each;
COMMENT ON VIEW eci.quantiles IS 'One row per published forecast and quantile, with its pinball loss';

CREATE VIEW eci.quantile_scores AS
SELECT series, horizon, p, count(actual) AS n,
    count(*) FILTER (WHERE actual <= value)::float8 / nullif(count(actual), 0) AS at_or_below,
    eci_private.mean(sum(pinball), count(actual)) AS pinball,
    count(*) AS revised_n,
    count(*) FILTER (WHERE revised_actual <= value)::float8 / count(*) AS revised_at_or_below,
    eci_private.mean(sum(revised_pinball), count(*)) AS revised_pinball, app
FROM eci.quantiles WHERE status = 'calibrated' AND value IS NOT NULL AND revised_actual IS NOT NULL
GROUP BY app, series, horizon, p;
COMMENT ON VIEW eci.quantile_scores IS 'How calibrated, labelled quantiles did, per series, horizon and probability';

-- The edges of calibration/leads.py.
CREATE FUNCTION eci_private.lead_edges() RETURNS text[] LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN '{0m,1m,2m,3m,5m,10m,15m,20m,30m,45m,1h,90m,2h,3h,4h,6h,8h,12h,18h,24h,36h,
    2d,3d,4d,6d,8d,11d,16d,23d,32d,46d,64d,93d,128d,185d,256d,370d}'::text[];

-- A range holds its upper edge, and width_bucket's hold their lower, hence the microsecond.
-- The subquery casts the edges once, and not for every row.
CREATE VIEW eci.coverage_by_lead AS
SELECT series, horizon, level,
    coalesce(low || '-' || high, 'up to ' || high, 'over ' || low) AS lead,
    low::interval AS lead_from, high::interval AS lead_to,
    n, below + above AS misses, (n - below - above)::float8 / nullif(n, 0) AS coverage, mean_width, winkler,
    below AS misses_below, above AS misses_above, unbounded, warming, unlabelled, first_time, last_time, app
FROM (
    SELECT app, series, horizon, level,
        width_bucket(
            time - issued_at - interval '1 microsecond', (SELECT eci_private.lead_edges()::interval[])
        ) AS place,
        count(*) FILTER (WHERE counted) AS n,
        count(*) FILTER (WHERE counted AND below) AS below, count(*) FILTER (WHERE counted AND above) AS above,
        eci_private.mean(sum(width) FILTER (WHERE counted), count(width) FILTER (WHERE counted)) AS mean_width,
        eci_private.mean(sum(winkler) FILTER (WHERE counted), count(winkler) FILTER (WHERE counted)) AS winkler,
        count(*) FILTER (WHERE counted AND width IS NULL) AS unbounded,
        count(actual) FILTER (WHERE NOT calibrated) AS warming, count(*) FILTER (WHERE actual IS NULL) AS unlabelled,
        min(time) AS first_time, max(time) AS last_time
    FROM eci_private.judged GROUP BY app, series, horizon, level, place
) sums,
    LATERAL (SELECT (eci_private.lead_edges())[place] AS low, (eci_private.lead_edges())[place + 1] AS high) ends;
COMMENT ON VIEW eci.coverage_by_lead IS 'eci.coverage per range of time - issued_at, above lead_from and up to lead_to';

-- Replacing a view waits for the queries on it, and holds up new ones meanwhile. Better to fail, and try again.
SET LOCAL lock_timeout = '2s';

CREATE OR REPLACE VIEW eci.coverage_by_day AS
SELECT series, horizon, level, (time AT TIME ZONE 'UTC')::date AS day,
    count(*) AS n, count(*) FILTER (WHERE below OR above) AS misses,
    count(*) FILTER (WHERE NOT (below OR above))::float8 / count(*) AS coverage,
    eci_private.mean(sum(width), count(width)) AS mean_width,
    eci_private.mean(sum(winkler), count(winkler)) AS winkler,
    count(*) FILTER (WHERE below) AS misses_below, count(*) FILTER (WHERE above) AS misses_above, app,
    count(*) - count(width) AS unbounded
FROM eci_private.judged WHERE counted GROUP BY app, series, horizon, level, day;

CREATE OR REPLACE VIEW eci.coverage_by_hour AS
SELECT series, horizon, level, date_part('hour', time AT TIME ZONE 'UTC')::integer AS hour,
    count(*) AS n, count(*) FILTER (WHERE below OR above) AS misses,
    count(*) FILTER (WHERE NOT (below OR above))::float8 / count(*) AS coverage,
    eci_private.mean(sum(width), count(width)) AS mean_width,
    eci_private.mean(sum(winkler), count(winkler)) AS winkler,
    count(*) FILTER (WHERE below) AS misses_below, count(*) FILTER (WHERE above) AS misses_above, app,
    count(*) - count(width) AS unbounded
FROM eci_private.judged WHERE counted GROUP BY app, series, horizon, level, hour;
