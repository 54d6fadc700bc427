"""Throwaway PostgreSQL clusters with this checkout's dpfp, for the demo, the tests and the experiments."""
