"""Batches of texts and numbers, and grouping, joining and parking them, without a Python object per cell."""
