
-- Whether this version has worked out the release's figures in dpfp.columns and dpfp.budget. 0.2.0 left out what a
-- related column adds to them.
ALTER TABLE dpfp_private.releases ADD restated boolean NOT NULL DEFAULT false;
