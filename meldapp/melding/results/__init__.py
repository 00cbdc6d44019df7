"""Weighted draws with their ancestry, their summaries, and the checks behind the verdict."""
