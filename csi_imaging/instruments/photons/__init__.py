"""Photon counting instruments."""
