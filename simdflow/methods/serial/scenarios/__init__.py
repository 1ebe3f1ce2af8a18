"""The interior point method for two-stage programs, on the host."""
