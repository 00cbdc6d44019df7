"""Which parts of a graph are independent given a link."""
