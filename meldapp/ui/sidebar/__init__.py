"""The controls that are always on show."""
