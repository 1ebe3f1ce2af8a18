"""The reduction of limits, fees and soft amounts at the nodes to arcs."""
