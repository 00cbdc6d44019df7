"""A joint model and a link → a study whose parts meld back to it."""
