"""Arc costs. A family is a set of rules, so that a method or the checker is written once for all of them."""
