"""Visibilities as plain data."""
