"""Bytes → text → numbers, and the wording of what goes wrong."""
