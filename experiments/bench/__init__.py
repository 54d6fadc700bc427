"""Speed, size and memory, each against plain PostgreSQL doing the nearest job in the same run."""
