"""One expression, for all passes of its loops: its names, shapes and calls, lowered to a term."""
