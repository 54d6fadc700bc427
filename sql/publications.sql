
CREATE FUNCTION dpfp_private.warn_if_published() RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    publication name;
BEGIN
    FOR publication IN SELECT DISTINCT pubname FROM pg_publication_tables WHERE schemaname = 'dpfp_private' LOOP
        RAISE WARNING 'publication "%" replicates the secrets of dpfp', publication USING
            DETAIL = 'Whoever subscribes can make any recipient''s copy and undo much of the noise. Each new release '
                'also adds a table, and stops a subscriber that lacks it.',
            HINT = 'Publish your own schemas only: drop the publication and create it again FOR TABLES IN SCHEMA, '
                'in one transaction.';
    END LOOP;
END
$$;
COMMENT ON FUNCTION dpfp_private.warn_if_published IS 'Internal: warns of each publication that has the private tables';

SELECT dpfp_private.warn_if_published();
