"""Each module makes a plainer problem of the caller's, and restates that one's solution."""
