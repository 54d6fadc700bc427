
CREATE FUNCTION @extschema@.dpfp_settings(view regclass) RETURNS jsonb
LANGUAGE sql VOLATILE SET search_path = pg_catalog, pg_temp
AS $$ SELECT dpfp.call('recipients.settings', ROW(view::oid)) $$;
COMMENT ON FUNCTION @extschema@.dpfp_settings IS
    'The public settings of a view that you can read: the mechanism, domain and noise of each column';
