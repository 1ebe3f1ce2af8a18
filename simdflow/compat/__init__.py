"""Drop-in functions for SciPy, NetworkX, POT and OR-Tools, each in the module of that name.

See docs/libraries.md.
"""
