-- Retention has removed a history's outcomes up to this number, but some still lie in a segment that is yet to be dropped.
-- It is apart from eci_private.bases, which a writer of the release before moves before it subtracts the rows.
CREATE TABLE eci_private.expired (
    history integer PRIMARY KEY,
    through bigint NOT NULL
);

-- Whatever reads outcomes reads them here.
CREATE VIEW eci_private.kept AS
SELECT * FROM eci_private.outcomes o
WHERE NOT EXISTS (SELECT FROM eci_private.expired e WHERE e.history = o.history AND o.number <= e.through);
