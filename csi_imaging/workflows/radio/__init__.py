"""`radio` and `dirty`."""
