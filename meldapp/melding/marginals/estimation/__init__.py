"""Densities from draws, and the measurement of their error. Nothing here knows of a submodel."""
