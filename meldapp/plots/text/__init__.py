"""Labels, numbers and escaped HTML."""
