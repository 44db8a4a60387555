"""Photons and their responses as plain data."""
