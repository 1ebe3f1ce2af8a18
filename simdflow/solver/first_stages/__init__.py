"""Quick solvers for transport problems that are small or have a structure. Each may give up."""
