"""Syntax tree and data → a checked graph of relations between elements."""
