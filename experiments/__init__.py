"""Measurements that drive the real extension through SQL. Their packages stay out of the server."""
