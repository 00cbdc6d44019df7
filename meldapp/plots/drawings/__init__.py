"""Graphs and diagrams, as SVG."""
