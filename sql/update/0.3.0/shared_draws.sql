
SELECT dpfp_private.warn_of_shared_draws(id) FROM dpfp_private.releases ORDER BY source_id, number;
