"""A NumPyro function as a submodel."""
