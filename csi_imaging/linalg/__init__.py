"""Linear solves and their preconditioners."""
