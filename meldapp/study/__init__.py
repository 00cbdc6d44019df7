"""The study file, and the submodels that its files describe."""
