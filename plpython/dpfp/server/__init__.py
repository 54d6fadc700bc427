"""The only code that talks to PostgreSQL, through plpy."""
