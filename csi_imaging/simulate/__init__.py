"""Mock skies and observations, written as real files."""
