"""Samplers of the melded posterior (section 4.1 and supplement D), and the plan that chooses among them."""
