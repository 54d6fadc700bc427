"""The functions that calculate and change nothing."""
