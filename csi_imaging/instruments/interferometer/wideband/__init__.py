"""A sky that changes across the band."""
