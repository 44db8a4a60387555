"""A single-dish image as further data."""

from pathlib import Path

import numpy as np
from astropy import units as u

from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.short_spacings import ShortSpacings
from csi_imaging.io.radio.images import RadioImage, read_radio_image
from csi_imaging.journal import note
from csi_imaging.quantities import QuantityLike, format_angle, parse_quantity
from csi_imaging.wording import count

# In beam widths. A gridded map's noise is correlated over about a beam, so closer pixels would
# count it more than once.
_SPACING = 0.7
_ROUND = 1.1
_MOST_SAMPLES = 2000  # Each costs a multiplication a pixel in the solver's loop.


class SingleDish:
    """Reads and checks the image at once, before the visibilities are."""

    def __init__(self, path: Path, noise: QuantityLike | None) -> None:
        self.image = image = read_radio_image(path)
        if image.beam is None or image.beam.major > _ROUND * image.beam.minor:
            raise InputError(
                f"{path} states no round beam", "Give an image with BMAJ and BMIN, smoothed if need be"
            )
        if image.unit.lower().replace(" ", "") not in ("jy/beam", "jybeam-1", "k"):
            raise InputError(f"{path} is in {image.unit or 'no unit'}", "Give an image in Jy/beam or K")
        if noise is None:
            raise InputError(
                "--single-dish needs its noise", "Give it too, as in --single-dish-noise 0.1Jy/beam"
            )
        self.beam = float(np.sqrt(image.beam.major * image.beam.minor))
        unit = "K" if image.unit.upper() == "K" else "Jy/beam"
        text = f"{noise}/beam" if str(noise).endswith("Jy") else noise
        self.noise = parse_quantity(text, unit, "--single-dish-noise", f"0.1{unit}, in the image's unit")
        if self.noise <= 0:
            raise InputError("--single-dish-noise is not positive", f"Write it like 0.1{unit}")

    def likelihood(self, grid: Grid, frequency: float) -> ShortSpacings:
        places, values = _samples(self.image, grid, self.beam)
        gain = 1.0
        if self.image.unit.upper() == "K":
            area = np.pi * self.beam**2 / (4 * np.log(2)) * u.sr
            gain = u.K.to(u.Jy, equivalencies=u.brightness_temperature(frequency * u.Hz, area))
        note(f"Single dish: {count(len(values), 'independent pixel')}, beam {format_angle(self.beam, 3)}")
        return ShortSpacings.single_dish(grid, places, gain * values, self.beam, gain * self.noise)


def _samples(image: RadioImage, grid: Grid, beam: float) -> tuple[np.ndarray, np.ndarray]:
    """The (y, x) places on the grid, and the values, of well-spaced pixels that lie on it."""
    middle = np.rint(image.geometry.wcs.world_to_pixel(grid.centre.coordinates())[::-1])
    steps = [max(1, round(_SPACING * beam / spacing)) for spacing in image.geometry.spacing]
    starts = np.nan_to_num(middle).astype(int) % steps
    rows, columns = np.mgrid[tuple(map(slice, starts, image.pixels.shape, steps))]
    x, y = grid.geometry.wcs.world_to_pixel(image.geometry.wcs.pixel_to_world(columns, rows))
    values = image.pixels[rows, columns]
    used = np.isfinite(values) & (x >= 0) & (x < grid.shape[1]) & (y >= 0) & (y < grid.shape[0])
    if not used.any():
        raise InputError(
            f"No pixel of {image.name} lies in the image", "Check its coordinates, or raise --size"
        )
    if used.sum() > _MOST_SAMPLES:
        raise InputError(
            f"{image.name} has {used.sum():,} beams in the image, and the limit is {_MOST_SAMPLES:,}",
            "Smooth it to a wider beam",
        )
    return np.array([y[used], x[used]]), values[used]
