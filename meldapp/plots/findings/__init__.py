"""A run's numbers, as tables and sentences."""
