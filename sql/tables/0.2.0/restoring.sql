
-- A regclass fails to restore if the dump leaves its table out, and takes all rows of its own table along. So links and
-- jobs are dumped with the table's name as text, which a trigger resolves (sql/restoring.sql).
CREATE TABLE dpfp_private.link_names (
    source_id integer PRIMARY KEY,
    table_name text NOT NULL,
    dataset_id integer NOT NULL,
    columns text[]
);
ALTER TABLE dpfp_private.queue ADD table_name text, ADD table_oid oid;  -- `relation` is NULL from now on

-- A name that is out of date might be another table's, so such a link is dumped as it is.
SELECT pg_catalog.pg_extension_config_dump('dpfp_private.link_names', $$
    WHERE (source_id, pg_catalog.to_regclass(table_name)) IN (SELECT source_id, relation FROM dpfp_private.links)
$$);
SELECT pg_catalog.pg_extension_config_dump('dpfp_private.links', $$
    WHERE relation::pg_catalog.oid IN (SELECT oid FROM pg_catalog.pg_class) AND NOT EXISTS (
        SELECT FROM dpfp_private.link_names AS named
        WHERE named.source_id = links.source_id AND pg_catalog.to_regclass(table_name) = relation
    )
$$);
SELECT pg_catalog.pg_extension_config_dump('dpfp_private.queue', $$
    WHERE table_name IS NULL OR pg_catalog.to_regclass(table_name)::pg_catalog.oid = table_oid
$$);

-- Without a primary key, these could not be deleted from while a publication has them.
ALTER TABLE dpfp_private.budget_changes REPLICA IDENTITY FULL;
ALTER TABLE dpfp_private.findings REPLICA IDENTITY FULL;

-- A restore has left the release with other rows than it has on record.
ALTER TABLE dpfp_private.releases ADD needs_repair boolean NOT NULL DEFAULT false;
