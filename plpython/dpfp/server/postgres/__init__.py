"""How to talk to PostgreSQL: statements, catalogs, batches, COPY and messages. Nothing here raises its rights."""
