"""The assignment problem, and the two forms in which the methods and the checker read its costs."""
