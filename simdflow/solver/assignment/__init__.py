"""An assignment problem's lowering, its stages and its result."""
