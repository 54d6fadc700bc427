
-- 0.1.0 recorded no names of columns or tables, and left a former owner its rights.
UPDATE dpfp_private.links SET columns = dpfp_private.column_names(relation);
UPDATE dpfp_private.queue SET relation = relation WHERE relation IS NOT NULL;
SELECT dpfp_private.hand_over(id) FROM dpfp_private.sources;
