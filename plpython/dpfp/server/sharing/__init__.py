"""The steps of the functions that protect, share and refresh: check, read, call core, store, report."""
