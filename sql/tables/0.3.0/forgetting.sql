
-- The tables of a forgotten source or dataset, by every name that they had and by their numbers. After a restore those
-- numbers may be other tables', which costs no more than a needless warning.
ALTER TABLE dpfp_private.forgotten ADD table_names text[] NOT NULL DEFAULT '{}', ADD table_oids oid[] NOT NULL DEFAULT '{}';

-- The tables that a source read when it was protected. A view that is dropped leaves no other trace of them.
ALTER TABLE dpfp_private.sources ADD table_oids oid[] NOT NULL DEFAULT '{}';
