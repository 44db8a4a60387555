"""Events and their responses in files."""
