"""Flows of several commodities, and traffic equilibria."""
