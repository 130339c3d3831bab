-- Each list of probabilities that has been in use, by its hash.
CREATE TABLE eci_private.probabilities (
    probabilities_key bigint PRIMARY KEY,
    ps float8[] NOT NULL CHECK (0 < ALL (ps) AND 1 > ALL (ps))
);

-- One row per outcome that has quantiles. It belongs to the outcome's row at its first level, whose track it has.
CREATE TABLE eci_private.quantiles (
    history integer NOT NULL,
    track integer NOT NULL,
    number bigint NOT NULL,
    time timestamptz NOT NULL,
    probabilities_key bigint NOT NULL,
    quantiles float8[] NOT NULL,
    PRIMARY KEY (history, number)
);
CREATE INDEX quantiles_by_time ON eci_private.quantiles (track, time);
