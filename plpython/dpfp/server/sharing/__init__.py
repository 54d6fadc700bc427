"""Sources, releases, shares and their views."""
