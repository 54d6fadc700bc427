"""Moving rows between PostgreSQL and numpy."""
