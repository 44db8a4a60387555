"""The choice of a grid from the data."""
