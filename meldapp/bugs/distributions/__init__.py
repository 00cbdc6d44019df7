"""Densities, quantiles and supports, in BUGS's parameterisation."""
