"""The checker for several commodities: products that share arcs, and traffic."""
