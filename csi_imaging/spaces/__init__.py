"""Where a field lives: pixels, harmonic modes, and the transform between them."""
