"""Finding point sources."""
