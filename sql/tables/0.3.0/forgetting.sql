
-- The tables of a forgotten source or dataset, by every name that they had and by their numbers. After a restore those
-- numbers may be other tables', which costs no more than a needless warning.
ALTER TABLE dpfp_private.forgotten ADD table_names text[] NOT NULL DEFAULT '{}', ADD table_oids oid[] NOT NULL DEFAULT '{}';
