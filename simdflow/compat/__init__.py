"""Drop-in functions for SciPy, NetworkX and POT, each in the module of that name. See docs/libraries.md."""
