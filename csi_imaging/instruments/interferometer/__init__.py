"""The radio interferometer."""
