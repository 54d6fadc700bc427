"""make utility: how close realistic copies are to their sources, and how right the corrected answers are."""
