"""Matching a leak's values, columns and rows to a release. Nothing here sees a fingerprint."""
