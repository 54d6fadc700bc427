"""Differentially private, fingerprinted table sharing for PostgreSQL."""

__version__ = "0.3.0"
