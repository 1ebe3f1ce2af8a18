"""The checker for flows on a network, which includes transport, balancing and max flow."""
