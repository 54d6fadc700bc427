
-- 0.1.0 recorded no columns, and left a former owner its rights.
UPDATE dpfp_private.links SET columns = dpfp_private.column_names(relation);
SELECT dpfp_private.hand_over(id) FROM dpfp_private.sources;
