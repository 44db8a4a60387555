"""The Occam term as a function of the brightness, near the sky for which it was found."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array


@dataclass(frozen=True)
class OccamTerm:
    """Its force on ln s is the density of measured modes, which goes as s to a local power from 0 to 2.

    With that power, a descent anticipates how the term will follow the sky. Without it, faint sky would
    swing between filled and empty. Beyond an e-fold it is linear in s.
    """

    price: Array
    """Of a unit of brightness in each pixel, at `anchor`."""
    anchor: Array | None = None
    power: Array | float = 1.0

    def at(self, diffuse: Array) -> tuple[float, Array]:
        """Its value, and its derivative by the brightness."""
        if self.anchor is None:
            return float(np.vdot(self.price, diffuse)), self.price
        ratio = (diffuse / self.anchor).clip(1 / np.e, np.e)
        price, near = self.price * ratio ** (self.power - 1), self.anchor * ratio
        within = (price * near - self.price * self.anchor) / self.power
        return float(within.sum() + np.vdot(price, diffuse - near)), price
