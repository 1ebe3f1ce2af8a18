"""Arc costs, each as a set of rules."""
