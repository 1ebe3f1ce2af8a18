"""The checker for assignment."""
