"""The BUGS compiler: text → syntax tree → element graph → log density and forward simulator.

Models are parsed, never executed. Nothing here imports JAX until it is handed a JAX array.
"""
