"""The method of Goudie, Presanis, Lunn, De Angelis and Wernisch (2019), on plain arrays.

p_meld(φ, ψ, y) = p_pool(φ) ∏ p_m(φ, ψ_m, y_m) / p_m(φ)

Only `nuts` imports JAX, and it is loaded when a chain first has to move.
"""
