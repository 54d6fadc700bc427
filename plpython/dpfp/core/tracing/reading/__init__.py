"""Reading a leak's spellings and names as a release's."""
