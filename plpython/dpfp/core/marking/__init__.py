"""From a source's rows to a release's cells."""
