"""From a leaked relation to a verdict."""
