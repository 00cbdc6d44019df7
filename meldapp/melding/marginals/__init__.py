"""The prior marginals pₘ(φ) that melding divides by (section 4.2), and what they show before any run."""
