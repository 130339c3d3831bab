-- Each move to more partitions that the audit has crossed. It ended every history of the app, and began new ones.
CREATE TABLE eci_private.moves (
    app text NOT NULL,
    at_ms bigint NOT NULL,
    partitions_before integer NOT NULL,
    partitions_after integer NOT NULL,
    last_history integer NOT NULL,  -- of those that it ended
    PRIMARY KEY (app, at_ms)
);

-- Where each series' last change of health was read, even if it said that the series is gone. A series that has moved
-- has older changes on another partition, which may be read later.
CREATE TABLE eci_private.health_origins (
    digest uuid PRIMARY KEY,
    partition integer NOT NULL,
    since timestamptz NOT NULL
);
