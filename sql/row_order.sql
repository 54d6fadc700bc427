
-- A release's rows lie in key order, so that no scan shows which of them came together. This sorts a table that nobody
-- is reading, under an exclusive lock; server/store/row_order.py does it for one that is in use.
CREATE FUNCTION dpfp_private.sort_release(release regclass) RETURNS void
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    key_index name;
    keys text;
    broken boolean;
BEGIN
    SELECT relname, (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute WHERE attrelid = oid)
    INTO key_index, keys
    FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = release AND indisprimary;
    IF FOUND THEN
        EXECUTE format(
            'SELECT true FROM (SELECT ctid < lag(ctid) OVER (ORDER BY %s) AS early FROM %s) AS rows WHERE early LIMIT 1',
            keys, release
        ) INTO broken;
    END IF;
    IF broken THEN
        EXECUTE format('CLUSTER %s USING %I', release, key_index);
    END IF;
END
$$;
COMMENT ON FUNCTION dpfp_private.sort_release IS 'Internal: puts the rows of a release in key order';
