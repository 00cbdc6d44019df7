"""A study as plain values, and its files."""
