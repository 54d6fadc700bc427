"""An audit of the privacy figures: share neighbouring tables, and try to tell them apart as a recipient would."""
