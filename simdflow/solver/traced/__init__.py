"""A solve as one JAX program. Only a solve on JAX imports these modules."""
