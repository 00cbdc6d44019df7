"""What a visitor has chosen, and what sessions share. Nothing here builds a widget."""
