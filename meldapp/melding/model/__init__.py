"""The melded model (section 3.1): submodels, the link that they share, and the pooled prior."""
