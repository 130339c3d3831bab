-- A stretch of one app's outcomes, in order of arrival: the tables outcomes_N and quantiles_N, which inherit from
-- outcomes and quantiles. Unlike declared partitions, they leave those two and their rows as they are, and one can be
-- dropped without a lock on its parent.
CREATE TABLE eci_private.segments (
    segment integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    app text NOT NULL,
    opened_at timestamptz NOT NULL DEFAULT now(),
    closed_at timestamptz,
    due_at timestamptz,  -- if it is still there by then, its expired rows are deleted one by one
    spent boolean NOT NULL DEFAULT false  -- it was found to hold nothing but expired rows
);
CREATE UNIQUE INDEX segments_open ON eci_private.segments (app) WHERE closed_at IS NULL;

-- No outcome of a segment is about an earlier time than the least of its floors. Each writer keeps its own row, under
-- the number of a history that it has locked, and so waits for no other.
CREATE TABLE eci_private.floors (
    segment integer NOT NULL,
    history integer NOT NULL,
    time timestamptz NOT NULL,
    PRIMARY KEY (segment, history)
);

-- The one definition of a miss, a width and a score. With one side open, the score is the quantile loss of
-- the other side over the miss rate, as the Winkler score is for two.
-- The planner inlines it. It is a function so that the writer can apply it to one segment, and lock no other.
CREATE FUNCTION eci_private.judge(level float8, lower float8, upper float8, actual float8, calibrated boolean)
RETURNS TABLE (counted boolean, below boolean, above boolean, width float8, winkler float8)
LANGUAGE sql IMMUTABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT calibrated AND actual IS NOT NULL, (actual < lower) IS TRUE, (actual > upper) IS TRUE,
        CASE WHEN lower IS NOT NULL AND upper IS NOT NULL THEN eci_private.distance(lower, upper) END,
        CASE
            WHEN actual IS NULL THEN NULL
            WHEN lower IS NOT NULL AND upper IS NOT NULL THEN eci_private.distance(lower, upper) + CASE
                WHEN actual < lower THEN eci_private.distance(actual, lower) * (2 / (1 - level))
                WHEN actual > upper THEN eci_private.distance(upper, actual) * (2 / (1 - level))
                ELSE 0 END
            WHEN actual <= upper THEN eci_private.distance(actual, upper)
            WHEN actual >= lower THEN eci_private.distance(lower, actual)
            WHEN actual > upper
                THEN eci_private.distance(upper, actual) / (1 - level) - eci_private.distance(upper, actual)
            WHEN actual < lower
                THEN eci_private.distance(actual, lower) / (1 - level) - eci_private.distance(actual, lower)
        END;
END;
GRANT EXECUTE ON FUNCTION eci_private.judge TO PUBLIC;  -- whatever the default privileges: every view needs it

SET LOCAL lock_timeout = '2s';

CREATE OR REPLACE VIEW eci_private.judged AS
SELECT o.*, t.app, t.series, t.series_key, t.horizon, t.level, j.*
FROM eci_private.kept o JOIN eci_private.tracks t USING (track),
    eci_private.judge(t.level, o.lower, o.upper, o.actual, o.calibrated) j;

CREATE OR REPLACE VIEW eci_private.compared_revisions AS
SELECT r.*, r.late AND (
    EXISTS (
        SELECT FROM eci_private.tracks t JOIN eci_private.kept o USING (track)
        WHERE t.series_key = r.series_key AND t.series = r.series AND o.time = r.time AND o.actual = r.actual
            AND (o.history, o.number) < (r.history, r.number)
    ) OR EXISTS (
        SELECT FROM eci_private.revisions e
        WHERE e.series_key = r.series_key AND e.series = r.series AND e.time = r.time AND e.actual = r.actual
            AND (e.history, e.number) < (r.history, r.number)
    )
) AS repeats
FROM eci_private.revisions r;
