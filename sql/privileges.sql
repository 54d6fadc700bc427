
-- Default privileges that the DBA has set apply to everything this script created. Take them back, then grant.
DO $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        SELECT DISTINCT pg_catalog.format(
            'REVOKE ALL ON %s FROM %s',
            object.name,
            CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::pg_catalog.regrole::pg_catalog.text END
        )
        FROM pg_catalog.pg_namespace AS namespace
        CROSS JOIN LATERAL (
            SELECT pg_catalog.format('SCHEMA %I', namespace.nspname), namespace.nspowner, namespace.nspacl
            UNION ALL
            SELECT pg_catalog.format('%I.%I', namespace.nspname, relname), relowner, relacl
            FROM pg_catalog.pg_class WHERE relnamespace = namespace.oid
        ) AS object (name, owner, privileges)
        CROSS JOIN pg_catalog.aclexplode(object.privileges) AS acl
        WHERE namespace.nspname IN ('dpfp', 'dpfp_private', 'dpfp_shares') AND acl.grantee <> object.owner
    LOOP
        EXECUTE statement;
    END LOOP;
END
$$;

GRANT USAGE ON SCHEMA dpfp, dpfp_shares TO PUBLIC;
GRANT SELECT ON ALL TABLES IN SCHEMA dpfp TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA dpfp TO PUBLIC;
