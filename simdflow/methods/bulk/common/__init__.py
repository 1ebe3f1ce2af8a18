"""The parts that several bulk methods use."""
