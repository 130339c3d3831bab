-- Whoever may read the outcomes may read what is new beside them: the two roles, and any that was granted by hand.
DO $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        SELECT format(
            'GRANT SELECT ON %s TO %s', added.oid::regclass, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC')
        )
        FROM pg_class model, aclexplode(model.relacl), pg_class added
        WHERE model.oid IN ('eci.outcomes'::regclass, 'eci_private.outcomes'::regclass) AND privilege_type = 'SELECT'
            AND added.relnamespace = model.relnamespace AND added.relkind IN ('r', 'p', 'v')
            AND added.oid <> ALL (current_setting('eci.relations_before')::oid[])
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;
