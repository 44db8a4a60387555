"""The solver: free energy exploration of a field and its spectrum. No astronomy, no files."""
