
-- Gives a new routine or view the privileges that the DBA chose. PostgreSQL notes every grant of this script in
-- pg_init_privs as the extension's own, and pg_dump leaves those out. No command undoes that note, so the last three
-- statements do.
CREATE PROCEDURE dpfp_private.set_privileges(catalog oid, object oid, owner oid, privileges aclitem[])
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    target text := CASE catalog WHEN 'pg_proc'::regclass THEN 'ROUTINE ' || object::regprocedure
        ELSE 'TABLE ' || object::regclass END;
    initial aclitem[] := (SELECT initprivs FROM pg_init_privs WHERE classoid = catalog AND objoid = object);
    caller text := current_setting('role');
    role text;
    entry record;
BEGIN
    EXECUTE format('ALTER %s OWNER TO %s', target, owner::regrole);
    FOR role IN
        SELECT 'PUBLIC' UNION SELECT grantee::regrole::text FROM aclexplode((
            SELECT proacl FROM pg_proc WHERE tableoid = catalog AND oid = object
            UNION ALL SELECT relacl FROM pg_class WHERE tableoid = catalog AND oid = object
        )) WHERE grantee NOT IN (0, owner)
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s', target, role);
    END LOOP;
    FOR entry IN SELECT * FROM aclexplode(privileges) WHERE grantee <> owner LOOP
        PERFORM set_config('role', pg_get_userbyid(entry.grantor), true);
        EXECUTE format(
            'GRANT %s ON %s TO %s %s', entry.privilege_type, target,
            CASE entry.grantee WHEN 0 THEN 'PUBLIC' ELSE entry.grantee::regrole::text END,
            CASE WHEN entry.is_grantable THEN 'WITH GRANT OPTION' END
        );
        PERFORM set_config('role', caller, true);
    END LOOP;
    DELETE FROM pg_init_privs WHERE classoid = catalog AND objoid = object AND catalog = 'pg_proc'::regclass;
    UPDATE pg_init_privs SET initprivs = initial WHERE classoid = catalog AND objoid = object;
    DELETE FROM pg_shdepend
    WHERE classid = catalog AND objid = object AND deptype = 'i'
        AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database());
END
$$;

-- Where the DBA has closed something to PUBLIC, a new object of the same kind could be a way round that. So it is open
-- only to the roles that may use all the earlier ones. The kinds are recipients' routines, owners' routines and views.
-- Each new routine also needs dpfp.call, whose privileges stay as they are.
DO $$
DECLARE
    new record;
BEGIN
    FOR new IN
        WITH objects AS (
            SELECT classid, objid, objid IN (SELECT objid FROM dpfp_private.before_update) AS earlier, object.*
            FROM pg_catalog.pg_depend
            CROSS JOIN LATERAL (
                SELECT proname, CASE proargnames[1] WHEN 'view' THEN 'recipient' ELSE 'owner' END, 'EXECUTE', proowner,
                    coalesce(proacl, pg_catalog.acldefault('f', proowner))
                FROM pg_catalog.pg_proc
                WHERE tableoid = classid AND oid = objid AND pronamespace = 'pg_catalog'::pg_catalog.regnamespace
                UNION ALL
                SELECT relname, 'view', 'SELECT', relowner, relacl FROM pg_catalog.pg_class
                WHERE tableoid = classid AND oid = objid AND relnamespace = 'dpfp'::pg_catalog.regnamespace
            ) AS object (name, kind, privilege, owner, privileges)
            WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_catalog.pg_extension WHERE extname = 'dpfp')
        ), grants AS (
            SELECT kind, objid, grantee FROM objects, pg_catalog.aclexplode(privileges)
            WHERE earlier AND privilege_type = privilege
        ), admitted AS (
            SELECT DISTINCT kind, grantee FROM grants AS candidate WHERE NOT EXISTS (
                SELECT FROM objects WHERE earlier AND kind = candidate.kind AND NOT EXISTS (
                    SELECT FROM grants WHERE objid = objects.objid AND CASE WHEN grantee = 0 THEN true
                        ELSE candidate.grantee <> 0 AND pg_catalog.pg_has_role(candidate.grantee, grantee, 'USAGE') END
                )
            )
        )
        SELECT *, (
            SELECT pg_catalog.array_agg(pg_catalog.makeaclitem(grantee, owner, privilege, false)) FROM admitted
            WHERE kind = objects.kind
        ) AS allowed
        FROM objects
        WHERE NOT earlier AND (kind, 0) NOT IN (TABLE admitted)
            AND (kind = 'view' OR name NOT IN (SELECT routine FROM dpfp_private.before_update WHERE routine <> ''))
        ORDER BY kind, name
    LOOP
        CALL dpfp_private.set_privileges(new.classid, new.objid, new.owner, new.allowed);
        RAISE WARNING 'the new % is not open to every role', CASE new.kind WHEN 'view' THEN 'view dpfp.' ELSE
            'function ' END || new.name USING
            DETAIL = 'Some of its kind were closed to PUBLIC. It is open to the roles that may use all of those.',
            HINT = pg_catalog.format(
                'To open it: GRANT %s%I TO PUBLIC',
                CASE new.kind WHEN 'view' THEN 'SELECT ON dpfp.' ELSE 'EXECUTE ON ROUTINE ' END, new.name
            );
    END LOOP;
END
$$;

DO $$
DECLARE
    old record;
    new record;
    dependents text;
BEGIN
    FOR old IN
        SELECT pg_proc.*, routine FROM dpfp_private.before_update JOIN pg_catalog.pg_proc ON oid = objid
        WHERE routine <> '' ORDER BY routine
    LOOP
        SELECT oid, proargtypes, pg_catalog.pg_get_functiondef(oid) AS definition,
            pg_catalog.obj_description(oid, 'pg_proc') AS comment
        INTO new FROM pg_catalog.pg_proc WHERE proname = old.routine AND pronamespace = old.pronamespace;

        -- With the same arguments and result, the old routine takes the new body and keeps everything else.
        IF new.proargtypes = old.proargtypes THEN
            BEGIN
                EXECUTE pg_catalog.format('DROP ROUTINE %s', new.oid::regprocedure);
                EXECUTE pg_catalog.format('ALTER ROUTINE %s RENAME TO %I', old.oid::regprocedure, old.routine);
                EXECUTE new.definition;
                EXECUTE pg_catalog.format('COMMENT ON ROUTINE %s IS %L', old.oid::regprocedure, new.comment);
                CONTINUE;
            EXCEPTION WHEN invalid_function_definition OR dependent_objects_still_exist THEN
                NULL;
            END;
        END IF;

        IF new.oid IS NOT NULL THEN
            CALL dpfp_private.set_privileges(
                'pg_catalog.pg_proc'::regclass, new.oid, old.proowner,
                coalesce(old.proacl, pg_catalog.acldefault('f', old.proowner))
            );
        END IF;

        -- Users' objects are bound to the old routine, and making them anew would run their code as a superuser. So it
        -- stays for them, as a call of the new one. Outside the extension and pg_catalog, it is dumped along with them.
        SELECT pg_catalog.string_agg(DISTINCT pg_catalog.pg_describe_object(classid, objid, 0), ', ') INTO dependents
        FROM pg_catalog.pg_depend WHERE refclassid = 'pg_catalog.pg_proc'::regclass AND refobjid = old.oid;
        IF dependents IS NULL OR new.oid IS NULL THEN
            EXECUTE pg_catalog.format('DROP ROUTINE %s', old.oid::regprocedure);
            CONTINUE;
        END IF;
        EXECUTE pg_catalog.format(
            'CREATE OR REPLACE FUNCTION %s.%I(%s) RETURNS %s LANGUAGE sql SET search_path = pg_catalog, pg_temp AS %L',
            old.pronamespace::regnamespace, old.proname, pg_catalog.pg_get_function_arguments(old.oid),
            pg_catalog.pg_get_function_result(old.oid),
            pg_catalog.format(
                'SELECT %s FROM %s.%I(%s)',
                (
                    SELECT coalesce(pg_catalog.string_agg(pg_catalog.quote_ident(old.proargnames[place]), ', '), '*')
                    FROM pg_catalog.generate_subscripts(old.proargmodes, 1) AS place WHERE place > old.pronargs
                ),
                old.pronamespace::regnamespace, old.routine,
                (SELECT pg_catalog.string_agg('$' || n, ', ') FROM pg_catalog.generate_series(1, old.pronargs) AS n)
            )
        );
        EXECUTE pg_catalog.format('ALTER EXTENSION dpfp DROP FUNCTION %s', old.oid::regprocedure);
        EXECUTE pg_catalog.format('ALTER FUNCTION %s SET SCHEMA dpfp', old.oid::regprocedure);
        RAISE WARNING '%() has new arguments or columns, and its old form stays as dpfp.%()', old.routine, old.proname
        USING
            DETAIL = 'These use it, and work as before: ' || dependents || '.',
            HINT = pg_catalog.format('Once they are made anew or dropped: DROP FUNCTION dpfp.%I', old.proname);
    END LOOP;
END
$$;

DROP PROCEDURE dpfp_private.set_privileges;
DROP TABLE dpfp_private.before_update;
