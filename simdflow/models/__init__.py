"""The forms in which the methods and the checker read a problem: a network, and a stack of networks."""
