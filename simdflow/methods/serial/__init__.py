"""Serial methods. Each solves one kind of problem, an `IntegerNetwork`; `exact` reduces all others to that."""
