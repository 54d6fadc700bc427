
-- The names that a source's table had apart from `name`, by which a rebuilt table is recognised.
ALTER TABLE dpfp_private.sources ADD other_names text[] NOT NULL DEFAULT '{}', ADD adopted_at timestamptz;

-- The table's columns as last seen, in their order, which tell what a renamed column was called.
ALTER TABLE dpfp_private.links ADD columns text[];

-- What the table calls a column, if it was renamed after the release was made.
ALTER TABLE dpfp_private.columns ADD source_name text;
