"""Data in, likelihood out."""
