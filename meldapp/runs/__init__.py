"""Worker processes and the cache."""
