"""From the owner's settings and a column's type and values to its plan."""
