
-- A dataset is a source without a table or releases. It holds the settings, the secret, the budget and the shares, and
-- a share's view_name is its schema. Each member is a source with releases and no shares. Both have the dataset's id
-- in dataset_id.
ALTER TABLE dpfp_private.sources ADD dataset_id integer;
CREATE UNIQUE INDEX dataset_names ON dpfp_private.sources (name) WHERE dataset_id = id;

-- A table can be a source once by itself, which is dataset 0, and once in each dataset.
ALTER TABLE dpfp_private.links
    ADD dataset_id integer NOT NULL DEFAULT 0, DROP CONSTRAINT links_relation_key, ADD UNIQUE (relation, dataset_id);

-- A job for a dataset names it in `source`.
ALTER TABLE dpfp_private.queue ADD of_dataset boolean NOT NULL DEFAULT false;

-- details: a dataset's own options and its loss for a person; a member's name in a recipient's schema, and its part.
-- links: the foreign keys of a member's release (core/datasets/links.py).
ALTER TABLE dpfp_private.sources ADD details jsonb NOT NULL DEFAULT '{}';
ALTER TABLE dpfp_private.releases ADD links jsonb NOT NULL DEFAULT '[]';
