
-- The way from SQL into the Python package. Every dpfp_* function is one call of dpfp.call().

-- Beside the extension's scripts, which from PostgreSQL 18 may be anywhere on extension_control_path.
CREATE FUNCTION dpfp.package_path() RETURNS text
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
    SELECT path
    FROM string_to_table(coalesce(nullif(current_setting('extension_control_path', true), ''), '$system'), ':')
            WITH ORDINALITY AS listed (directory, place),
        concat(replace(directory, '$system', (SELECT setting FROM pg_config WHERE name = 'SHAREDIR')), '/dpfp-python')
            AS path
    WHERE (pg_stat_file(path, true)).isdir ORDER BY place LIMIT 1
$$;
COMMENT ON FUNCTION dpfp.package_path IS 'Internal: where the Python package is installed';

CREATE FUNCTION dpfp.dispatch(operation text, arguments json) RETURNS jsonb
LANGUAGE plpython3u VOLATILE SET search_path = pg_catalog, pg_temp
AS $$
import json, sys

def refusal(message, detail, hint):
    return json.dumps({"sqlstate": "55000", "message": message, "detail": detail, "hint": hint})

if "dpfp" not in sys.modules:
    if sys.version_info < (3, 11):
        return refusal(
            "dpfp needs Python 3.11 or later in the server",
            "PL/Python embeds Python %d.%d, whichever python3 is on your PATH." % sys.version_info[:2],
            "Use a PL/Python that was built for a later Python, such as that of Debian 12 or Ubuntu 24.04.",
        )
    path = plpy.execute("SELECT dpfp.package_path() AS path")[0]["path"]
    if path is None:
        return refusal(
            "the Python package of dpfp is not installed on this server",
            'There is no folder "dpfp-python" beside the folder "extension" in which the server looks for dpfp.',
            "Install dpfp for this server. If it is under a prefix, set extension_control_path for all sessions.",
        )
    sys.path.insert(0, path)
from dpfp.server.dispatch import dispatch
return dispatch("0.3.0", operation, arguments)
$$;
COMMENT ON FUNCTION dpfp.dispatch IS 'Internal: runs an operation and returns its result or its error';

-- An error raised from PL/Python always carries a traceback, so the package returns its errors and this raises them.
CREATE FUNCTION dpfp.call(operation text, arguments record) RETURNS jsonb
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    reply jsonb := dpfp.dispatch(operation, to_json(arguments));
    code text := reply ->> 'sqlstate';
    message text := reply ->> 'message';
BEGIN
    IF code IS NULL THEN
        RETURN reply -> 'result';
    ELSIF reply ->> 'detail' IS NOT NULL THEN
        RAISE USING ERRCODE = code, MESSAGE = message, DETAIL = reply ->> 'detail', HINT = reply ->> 'hint';
    END IF;
    RAISE USING ERRCODE = code, MESSAGE = message, HINT = reply ->> 'hint';
END
$$;
COMMENT ON FUNCTION dpfp.call IS 'Internal: runs an operation of the Python package';

-- The package leaves a task in the backend's memory and calls one of these to run it under other rights or in
-- one snapshot. No SQL can leave a task, so calling one directly does nothing.
CREATE FUNCTION dpfp.as_extension() RETURNS boolean
LANGUAGE plpython3u VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
import sys
return "dpfp.server.postgres.tasks" in sys.modules and sys.modules["dpfp.server.postgres.tasks"].resume()
$$;
COMMENT ON FUNCTION dpfp.as_extension IS 'Internal: runs the waiting task as the owner of the extension';

CREATE FUNCTION dpfp.as_current_user() RETURNS boolean
LANGUAGE plpython3u VOLATILE SET search_path = pg_catalog, pg_temp
AS $$
import sys
return "dpfp.server.postgres.tasks" in sys.modules and sys.modules["dpfp.server.postgres.tasks"].resume()
$$;
COMMENT ON FUNCTION dpfp.as_current_user IS 'Internal: runs the waiting task as the current user';

CREATE FUNCTION dpfp.in_one_snapshot() RETURNS boolean
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp
AS $$
import sys
return "dpfp.server.postgres.tasks" in sys.modules and sys.modules["dpfp.server.postgres.tasks"].resume()
$$;
COMMENT ON FUNCTION dpfp.in_one_snapshot IS 'Internal: runs the waiting task, whose queries all see one snapshot';

-- Unlike DECLARE and CLOSE, these work inside dpfp.in_one_snapshot(), and the cursor then has that snapshot.
-- The variable and the sub-select are for pgspot, which cannot parse the plain forms.
CREATE FUNCTION dpfp.open_cursor(portal refcursor, query text) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$ DECLARE named refcursor := portal; BEGIN OPEN named NO SCROLL FOR EXECUTE (SELECT query); END $$;
COMMENT ON FUNCTION dpfp.open_cursor IS 'Internal: opens a cursor, with the rights and the snapshot of the caller';

CREATE FUNCTION dpfp.close_cursor(portal refcursor) RETURNS void
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp
AS $$ DECLARE named refcursor := portal; BEGIN CLOSE named; END $$;
COMMENT ON FUNCTION dpfp.close_cursor IS 'Internal: closes a cursor';

CREATE FUNCTION dpfp.fetch_rows(portal text, count integer) RETURNS SETOF record
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp
AS $$ BEGIN RETURN QUERY EXECUTE format('FETCH %s FROM %I', count, portal); END $$;
COMMENT ON FUNCTION dpfp.fetch_rows IS 'Internal: the next rows of a cursor, as a relation that can be aggregated';

-- byteasend only copies a datum. array_send() would convert each element, at more than the cost of reading it.
CREATE FUNCTION dpfp.array_bytes(anyarray) RETURNS bytea
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp
AS 'byteasend';
COMMENT ON FUNCTION dpfp.array_bytes IS 'Internal: an array as PostgreSQL stores it';

-- The settings that decide how values are written and how statements are read are the same for every caller. The
-- functions that run a task set them again, because a user's view may have changed them since.
DO $$
DECLARE
    routine text;
BEGIN
    FOREACH routine IN ARRAY ARRAY['call', 'as_extension', 'as_current_user'] LOOP
        EXECUTE pg_catalog.format($alter$
            ALTER FUNCTION dpfp.%I
                SET DateStyle = 'ISO, YMD' SET IntervalStyle = postgres SET TimeZone = UTC SET extra_float_digits = 3
                SET bytea_output = hex SET standard_conforming_strings = on SET array_nulls = on
                SET quote_all_identifiers = off SET default_table_access_method = heap SET enable_tidscan = on
                SET jit = off SET debug_print_plan = off
        $alter$, routine);
    END LOOP;
END
$$;

-- A call that gives both epsilon and changed must fail even if its epsilon is the default, and NULL is an error.
CREATE FUNCTION dpfp.not_given() RETURNS float8
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp
AS $$ SELECT '-Infinity'::float8 $$;
COMMENT ON FUNCTION dpfp.not_given IS 'Internal: stands for an epsilon that a call leaves out, which is 2';

CREATE FUNCTION dpfp.epsilon_beside(epsilon float8, changed float8) RETURNS float8
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    IF epsilon = dpfp.not_given() THEN
        RETURN 2;
    ELSIF changed IS NOT NULL THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'epsilon and changed both set the noise', HINT = 'Leave one of them out.';
    END IF;
    RETURN epsilon;
END
$$;
COMMENT ON FUNCTION dpfp.epsilon_beside IS 'Internal: the epsilon of a call, unless it conflicts with changed';
