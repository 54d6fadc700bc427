"""What several linked tables add: their links, pseudonyms, and the people whom their rows are about."""
