"""Which marked column a leaked one comes from, and how it was recoded."""
