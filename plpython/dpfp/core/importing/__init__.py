"""Writing another server's CHECKs and generated columns as SQL for this one, without trusting that server."""
