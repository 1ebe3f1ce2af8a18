"""Traffic equilibrium on the host."""
