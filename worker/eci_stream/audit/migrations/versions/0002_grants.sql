-- Whoever may read the outcomes may read what is new beside them: the two roles, and any that was granted by hand.
DO $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        SELECT format('GRANT SELECT ON %s TO %s', added, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'))
        FROM (VALUES
            ('eci.outcomes', 'eci.outcomes_revised, eci.quantiles, eci.quantile_scores, eci.coverage_by_lead'),
            ('eci_private.outcomes', 'eci_private.quantiles, eci_private.probabilities')
        ) AS pairs (model, added) JOIN pg_class ON oid = model::regclass, aclexplode(relacl)
        WHERE privilege_type = 'SELECT'
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;
