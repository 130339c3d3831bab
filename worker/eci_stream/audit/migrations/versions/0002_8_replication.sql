-- Like a change of a view, these wait for running queries. They rewrite nothing.
SET LOCAL lock_timeout = '2s';

-- The leader epoch of the last record stored, and its first offset that was read. They tell a log that was truncated.
ALTER TABLE eci_private.positions ADD epoch integer, ADD epoch_since bigint;

-- Under a publication, Postgres refuses to delete from a table that has neither a key nor this.
DO $$
DECLARE
    keyless regclass;
BEGIN
    FOR keyless IN
        SELECT oid FROM pg_class c
        WHERE relnamespace = 'eci_private'::regnamespace AND relkind = 'r' AND relreplident = 'd'
            AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)
    LOOP
        EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', keyless);
    END LOOP;
END $$;
