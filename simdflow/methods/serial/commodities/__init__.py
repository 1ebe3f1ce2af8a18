"""The methods for several commodities that run only on the host."""
