-- How far each topic partition is stored. It moves in the same transaction as the rows, which is what
-- makes each record count once.
CREATE TABLE eci_private.positions (
    app text NOT NULL,
    stream text NOT NULL CHECK (stream IN ('outcomes', 'journal', 'rejected')),
    partition integer NOT NULL,
    topic text NOT NULL,
    topic_id text NOT NULL,
    next_offset bigint NOT NULL,
    PRIMARY KEY (app, stream, partition)
);

-- One partition's unbroken run of journal entries and outcomes, each numbered densely from 1.
-- Accepting a loss closes it and starts another.
CREATE TABLE eci_private.histories (
    history integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    app text NOT NULL,
    partition integer NOT NULL,
    opened_at timestamptz NOT NULL DEFAULT now(),
    closed_at timestamptz,
    entries bigint NOT NULL DEFAULT 0,
    outcomes bigint NOT NULL DEFAULT 0
);
CREATE UNIQUE INDEX histories_open ON eci_private.histories (app, partition) WHERE closed_at IS NULL;

-- What retention has removed from the front of a history, and the state that the removed entries led to.
-- The policy is null if that state is unknown, because the history began after a gap.
CREATE TABLE eci_private.bases (
    history integer PRIMARY KEY REFERENCES eci_private.histories,
    entries bigint NOT NULL,
    outcomes bigint NOT NULL,
    sequence bigint NOT NULL,
    policy text
);
CREATE TABLE eci_private.base_series (
    history integer NOT NULL REFERENCES eci_private.histories,
    series_key bigint NOT NULL,
    state bytea NOT NULL
);
CREATE INDEX base_series_by_key ON eci_private.base_series (history, series_key);

CREATE TABLE eci_private.journal (
    history integer NOT NULL,
    number bigint NOT NULL,
    stored_at timestamptz NOT NULL DEFAULT now(),
    outcomes_stored bigint NOT NULL,  -- by then; this dates the outcomes, which carry no such time
    entry bytea NOT NULL,
    PRIMARY KEY (history, number)
);
DO $$ BEGIN
    ALTER TABLE eci_private.journal ALTER entry SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN NULL;
END $$;

-- One series, horizon and level. Names are indexed by hash, because a B-tree limits their length.
CREATE TABLE eci_private.tracks (
    track integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    digest uuid NOT NULL UNIQUE,
    series_key bigint NOT NULL,
    level float8 NOT NULL CHECK (level > 0 AND level < 1),
    app text NOT NULL,
    series text NOT NULL,
    horizon text
);
CREATE INDEX tracks_by_series ON eci_private.tracks USING hash (series);
CREATE INDEX tracks_by_key ON eci_private.tracks (series_key);

-- One row per interval and level. No foreign keys: checking one would cost more than storing the row.
CREATE TABLE eci_private.outcomes (
    history integer NOT NULL,
    track integer NOT NULL,
    number bigint NOT NULL,
    id uuid NOT NULL,
    time timestamptz NOT NULL,
    issued_at timestamptz NOT NULL,
    observed_at timestamptz,
    forecast float8 NOT NULL,
    lower float8,
    upper float8,
    actual float8,
    calibrated boolean NOT NULL,
    issued_after_label boolean NOT NULL,
    superseded boolean NOT NULL,
    method text NOT NULL
);
CREATE INDEX outcomes_by_time ON eci_private.outcomes (track, time);
CREATE INDEX outcomes_in_order ON eci_private.outcomes (history, number);

-- New values for settled labels, and labels too old for the worker to remember (late).
-- A late label that repeats a known value is kept only so that the history stays unbroken.
CREATE TABLE eci_private.revisions (
    history integer NOT NULL,
    number bigint NOT NULL,
    series_key bigint NOT NULL,
    time timestamptz NOT NULL,
    observed_at timestamptz NOT NULL,
    actual float8 NOT NULL,
    late boolean NOT NULL,
    duplicate boolean NOT NULL DEFAULT false,
    app text NOT NULL,
    series text NOT NULL,
    PRIMARY KEY (history, number)
);
CREATE INDEX revisions_by_time ON eci_private.revisions (series_key, time);

-- The roll-up under eci.coverage. Half of each page stays free, so that updates touch no index.
CREATE TABLE eci_private.totals (
    track integer PRIMARY KEY,
    n bigint NOT NULL,
    below bigint NOT NULL,
    above bigint NOT NULL,
    bounded bigint NOT NULL,
    scored bigint NOT NULL,
    warming bigint NOT NULL,
    unlabelled bigint NOT NULL,
    width_sum float8 NOT NULL,
    winkler_sum float8 NOT NULL,
    first_time timestamptz NOT NULL,
    last_time timestamptz NOT NULL
) WITH (fillfactor = 50);

CREATE TABLE eci_private.rejected (
    app text NOT NULL,
    topic text NOT NULL,
    partition integer NOT NULL,
    "offset" bigint NOT NULL,
    index integer,
    timestamp timestamptz,
    reason text NOT NULL,
    message text NOT NULL,
    original text,
    encoding text NOT NULL,
    truncated boolean NOT NULL,
    stored_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX rejected_by_age ON eci_private.rejected (stored_at);

-- Stretches of a topic that an operator has agreed to go on without.
CREATE TABLE eci_private.gaps (
    app text NOT NULL,
    stream text NOT NULL,
    topic text NOT NULL,
    partition integer NOT NULL,
    reason text NOT NULL,
    stopped_at_offset bigint NOT NULL,
    resumed_at_offset bigint NOT NULL,
    accepted_at timestamptz NOT NULL DEFAULT now(),
    accepted_by text NOT NULL DEFAULT current_user
);
