-- Each journal entry's link: the SHA-256 of the link before it and the entry. The first follows 32 zero bytes.
-- Retention keeps the link of the last entry that it has removed.
CREATE TABLE eci_private.chain (
    history integer NOT NULL,
    number bigint NOT NULL,
    link bytea NOT NULL,
    PRIMARY KEY (history, number)
);

-- Each series' digest as far as retention has removed its rows.
CREATE TABLE eci_private.base_seals (
    series_key bigint NOT NULL,
    history integer NOT NULL,
    digest bytea NOT NULL,
    PRIMARY KEY (series_key, history)
);

-- The retention that a writer applied last, which a report passes on to whoever checks it later.
CREATE TABLE eci_private.retention (
    app text PRIMARY KEY,
    days float8 NOT NULL,
    applied_at timestamptz NOT NULL
);

-- A trigger, so that a writer of the release before, which may run on for some seconds, leaves no hole.
CREATE FUNCTION eci_private.link_entry() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO eci_private.chain
    VALUES (NEW.history, NEW.number, sha256(coalesce(
        (SELECT link FROM eci_private.chain WHERE history = NEW.history AND number = NEW.number - 1),
        decode(repeat('00', 32), 'hex')
    ) || NEW.entry))
    ON CONFLICT (history, number) DO UPDATE SET link = excluded.link;
    RETURN NEW;
END $$;

-- This waits for a batch that is being stored, and for no reader.
SET LOCAL lock_timeout = '2s';
CREATE TRIGGER link_entry BEFORE INSERT ON eci_private.journal FOR EACH ROW EXECUTE FUNCTION eci_private.link_entry();
