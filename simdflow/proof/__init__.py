"""The checker. It proves an answer from the caller's data, and shares no logic with the methods."""
