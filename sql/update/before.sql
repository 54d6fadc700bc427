\echo Use "ALTER EXTENSION dpfp UPDATE" to load this file. \quit

-- Until the script ends, whatever PostgreSQL would put on the path.
SET LOCAL search_path = pg_catalog, pg_temp;

-- An update runs the same function and view files as a fresh installation. This notes what was there before, and
-- moves the old routines and triggers out of their way. after.sql settles what becomes of each routine.
CREATE TABLE dpfp_private.before_update AS
SELECT classid, objid, proname AS routine, pronamespace AS namespace
FROM pg_catalog.pg_depend
LEFT JOIN pg_catalog.pg_proc ON classid = pg_proc.tableoid AND objid = pg_proc.oid
WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_catalog.pg_extension WHERE extname = 'dpfp');

DO $$
DECLARE
    old record;
BEGIN
    FOR old IN SELECT objid::pg_catalog.regprocedure, routine FROM dpfp_private.before_update WHERE routine <> '' LOOP
        EXECUTE pg_catalog.format('ALTER ROUTINE %s RENAME TO %I', old.objid, old.routine || '_@old_version@');
    END LOOP;
    FOR old IN SELECT evtname FROM pg_catalog.pg_event_trigger JOIN dpfp_private.before_update ON objid = oid LOOP
        EXECUTE pg_catalog.format('DROP EVENT TRIGGER %I', old.evtname);
    END LOOP;
    FOR old IN
        SELECT tgname, tgrelid::pg_catalog.regclass FROM pg_catalog.pg_trigger
        WHERE ARRAY[tgrelid, tgfoid] <@ ARRAY(SELECT objid FROM dpfp_private.before_update)
    LOOP
        EXECUTE pg_catalog.format('DROP TRIGGER %I ON %s', old.tgname, old.tgrelid);
    END LOOP;
END
$$;
