
-- in_order: the release's rows are known to lie in key order. last_added and last_removed count the rows of the last
-- refresh that changed any. Rows that 0.1.0 wrote have the defaults.
ALTER TABLE dpfp_private.releases
    ADD in_order boolean NOT NULL DEFAULT false, ADD last_added bigint NOT NULL DEFAULT 0, ADD last_removed bigint;
