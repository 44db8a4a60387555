"""Visibilities and radio images in files."""
