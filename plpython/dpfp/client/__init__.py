"""The `dpfp` command. It reaches the extension through SQL only, so it runs wherever libpq can connect."""
