"""What a solve returns: the solution classes, and the one function that builds them."""
