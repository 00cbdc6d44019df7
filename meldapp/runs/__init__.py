"""Where work is done and kept: worker processes, the cache, saved runs and exports."""
