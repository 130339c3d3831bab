-- The journal's repairs. They outlive its entries, so that an erasure stays on record.
CREATE TABLE eci_private.repairs (
    history integer NOT NULL,
    entry bigint NOT NULL,
    place integer NOT NULL,
    partition integer NOT NULL,
    outcomes_end bigint NOT NULL,  -- the offset at which the partition's outcomes ended when it was applied
    asked_at timestamptz NOT NULL,
    applied_at timestamptz NOT NULL,
    erased_at timestamptz,
    erased_rows bigint,
    action text NOT NULL,
    app text NOT NULL,
    series text NOT NULL,
    asked_by text NOT NULL,
    PRIMARY KEY (history, entry, place)
);
CREATE INDEX repairs_to_erase ON eci_private.repairs (history, entry) WHERE action = 'erase' AND erased_at IS NULL;

CREATE VIEW eci.repairs AS
SELECT series, action, asked_at, asked_by, applied_at, app FROM eci_private.repairs;
COMMENT ON VIEW eci.repairs IS 'Each reset, deletion and order to erase that a worker has applied';

CREATE VIEW eci.erasures AS
SELECT series, erased_at, asked_by AS erased_by, erased_rows AS rows, app
FROM eci_private.repairs WHERE erased_at IS NOT NULL;
COMMENT ON VIEW eci.erasures IS 'Each series whose stored history was erased, and how many rows that took';
