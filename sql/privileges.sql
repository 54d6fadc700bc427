
-- Default privileges that the DBA has set apply to everything this script created. Take them back, then grant. An
-- update leaves the privileges of what was there before as they are.
DO $$
DECLARE
    earlier pg_catalog.oid[] := '{}';
    object record;
    role pg_catalog.text;
BEGIN
    IF pg_catalog.to_regclass('dpfp_private.before_update') IS NOT NULL THEN
        earlier := ARRAY(SELECT objid FROM dpfp_private.before_update);
    END IF;
    FOR object IN
        SELECT member.* FROM pg_catalog.pg_depend
        CROSS JOIN LATERAL (
            SELECT 'SCHEMA ' || nspname, nspowner, nspacl, CASE WHEN nspname <> 'dpfp_private' THEN 'USAGE' END
            FROM pg_catalog.pg_namespace WHERE tableoid = classid AND oid = objid
            UNION ALL
            SELECT oid::pg_catalog.regclass::pg_catalog.text, relowner, relacl,
                CASE WHEN relnamespace = 'dpfp'::pg_catalog.regnamespace THEN 'SELECT' END
            FROM pg_catalog.pg_class WHERE tableoid = classid AND oid = objid
            UNION ALL
            SELECT 'ROUTINE ' || oid::pg_catalog.regprocedure, proowner, proacl,
                CASE WHEN pronamespace = 'dpfp'::pg_catalog.regnamespace THEN 'EXECUTE' END
            FROM pg_catalog.pg_proc
            WHERE tableoid = classid AND oid = objid AND pronamespace <> 'pg_catalog'::pg_catalog.regnamespace
        ) AS member (name, owner, privileges, for_all)
        WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_catalog.pg_extension WHERE extname = 'dpfp')
            AND objid <> ALL (earlier)
    LOOP
        FOR role IN
            SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::pg_catalog.regrole::pg_catalog.text END
            FROM pg_catalog.aclexplode(object.privileges) WHERE grantee <> object.owner
        LOOP
            EXECUTE pg_catalog.format('REVOKE ALL ON %s FROM %s', object.name, role);
        END LOOP;
        IF object.for_all IS NOT NULL THEN
            EXECUTE pg_catalog.format('GRANT %s ON %s TO PUBLIC', object.for_all, object.name);
        END IF;
    END LOOP;
END
$$;
