
-- 0.1.0 appended the rows of each refresh.
SELECT dpfp_private.sort_release(pg_catalog.to_regclass(pg_catalog.concat('dpfp_private.release_', id)))
FROM dpfp_private.releases;
UPDATE dpfp_private.releases SET in_order = true;
