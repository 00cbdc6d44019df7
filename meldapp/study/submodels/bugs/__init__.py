"""A BUGS model as a submodel."""
