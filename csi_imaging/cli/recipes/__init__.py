"""The command `run`, and the targets that it makes of a recipe."""
