"""Draws from one density. Nothing here knows of pools or prior marginals."""
