-- Roles belong to the whole server: another database may be creating them now, and this user may not be allowed to.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['eci_reader', 'eci_auditor'] LOOP
        BEGIN
            EXECUTE format('CREATE ROLE %I NOLOGIN', name);
        EXCEPTION WHEN duplicate_object OR unique_violation OR insufficient_privilege THEN NULL;
        END;
        IF to_regrole(name) IS NOT NULL THEN
            EXECUTE format('GRANT USAGE ON SCHEMA eci TO %I', name);
            EXECUTE format('GRANT SELECT ON ALL TABLES IN SCHEMA eci TO %I', name);
        END IF;
    END LOOP;
    IF to_regrole('eci_auditor') IS NOT NULL THEN
        GRANT USAGE ON SCHEMA eci_private TO eci_auditor;
        GRANT SELECT ON ALL TABLES IN SCHEMA eci_private TO eci_auditor;
    END IF;
END $$;
