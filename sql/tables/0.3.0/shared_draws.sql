
-- The places of the columns in which different people may share a draw (sql/shared_draws.sql). It is NULL until the
-- release has been examined, as it is for one that an earlier version made.
ALTER TABLE dpfp_private.releases ADD shared_draws integer[];
