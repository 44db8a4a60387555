"""The Python API: each command's work from files to a result."""
