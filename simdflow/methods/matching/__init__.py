"""The serial methods for assignment. Each is written for lines that choose, and runs in reverse on the transpose."""
