"""BUGS text ↔ syntax tree."""
