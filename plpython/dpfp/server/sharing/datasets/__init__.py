"""The steps of the functions whose names end in _dataset."""
