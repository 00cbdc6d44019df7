"""Draws from other tools."""
