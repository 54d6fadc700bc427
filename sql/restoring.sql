
-- Keeping each link and waiting job beside its table's name, and finding the table again when a dump is restored.

CREATE FUNCTION dpfp_private.name_link() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    DELETE FROM dpfp_private.link_names WHERE source_id = coalesce(NEW.source_id, OLD.source_id);
    IF tg_op <> 'DELETE' THEN
        INSERT INTO dpfp_private.link_names VALUES (NEW.source_id, NEW.relation::text, NEW.dataset_id, NEW.columns);
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION dpfp_private.name_link IS 'Internal: writes a link down by name';
CREATE TRIGGER name_link AFTER INSERT OR UPDATE OR DELETE ON dpfp_private.links
FOR EACH ROW EXECUTE FUNCTION dpfp_private.name_link();

-- A dump that is restored over a live database makes the tables anew, and this mends their links too.
CREATE FUNCTION dpfp_private.restore_link() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    IF to_regclass(NEW.table_name) IS NOT NULL THEN
        DELETE FROM dpfp_private.links
        WHERE source_id = NEW.source_id AND NOT EXISTS (SELECT FROM pg_class WHERE oid = relation);
        INSERT INTO dpfp_private.links (source_id, relation, dataset_id, columns)
        VALUES (NEW.source_id, to_regclass(NEW.table_name), NEW.dataset_id, NEW.columns) ON CONFLICT DO NOTHING;
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION dpfp_private.restore_link IS 'Internal: makes a link from its name, if the table is there';
CREATE TRIGGER restore_link BEFORE INSERT ON dpfp_private.link_names
FOR EACH ROW WHEN (pg_catalog.pg_trigger_depth() OPERATOR(pg_catalog.=) 0) EXECUTE FUNCTION dpfp_private.restore_link();

CREATE FUNCTION dpfp_private.resolve_job() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    NEW.table_name := coalesce(NEW.relation::text, NEW.table_name);
    NEW.table_oid := coalesce(NEW.relation, to_regclass(NEW.table_name));
    NEW.relation := NULL;
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION dpfp_private.resolve_job IS 'Internal: gives a job both the name and the number of its table';
CREATE TRIGGER resolve_job BEFORE INSERT OR UPDATE OF relation ON dpfp_private.queue
FOR EACH ROW EXECUTE FUNCTION dpfp_private.resolve_job();

ALTER TABLE dpfp_private.links ENABLE ALWAYS TRIGGER name_link;
ALTER TABLE dpfp_private.link_names ENABLE ALWAYS TRIGGER restore_link;
ALTER TABLE dpfp_private.queue ENABLE ALWAYS TRIGGER resolve_job;

CREATE FUNCTION @extschema@.dpfp_repair() RETURNS TABLE (source text, repaired text)
LANGUAGE sql VOLATILE SET search_path = pg_catalog, pg_temp
AS $$ SELECT * FROM jsonb_to_recordset(dpfp.call('sharing.repair.repair', ROW())) AS (source text, repaired text) $$;
COMMENT ON FUNCTION @extschema@.dpfp_repair IS
    'Mends your sources after a dump was restored over a live database, and lists what it did';
