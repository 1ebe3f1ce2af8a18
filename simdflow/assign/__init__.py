"""Solves and proves assignment problems: `solve` chooses among `small`, `host`, `device` and `traced`."""
