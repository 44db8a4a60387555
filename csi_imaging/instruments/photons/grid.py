"""The grid for photons: what the user asks for, and the rest from the data."""

import math
from dataclasses import dataclass, replace

import numpy as np
from astropy.coordinates import ICRS, BaseCoordinateFrame, SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, HealpixGeometry, directions, tangent_grid
from csi_imaging.errors import InputError

WIDEST = math.radians(30)
"""The radius up to which events get a flat grid. There a tangent plane stretches lengths by a third."""
MOST_PIXELS = 512
"""Along a side, unless the user asks for more."""
COUNTS_A_PIXEL = 0.3
"""Without a PSF, pixels are made large enough to hold this many."""
STRAYS, MARGIN = 5e-4, 0.05
"""This share of the events on each side may fall off the grid, if they lie this far beyond the rest."""


@dataclass(frozen=True, kw_only=True)
class GridRequest:
    """None is left to the data."""

    centre: SkyCoord | None = None
    shape: tuple[int, int] | None = None
    scale: float | None = None
    frame: BaseCoordinateFrame | None = None
    nside: int | None = None

    @property
    def is_flat(self) -> bool:
        return not (self.centre is None and self.shape is None and self.scale is None)


def _place(vector: Array) -> SkyCoord:
    x, y, z = vector
    return SkyCoord(math.atan2(y, x), math.atan2(z, math.hypot(x, y)), unit="rad")


def spread(places: Array) -> float:
    """The radius about their mean direction that holds all but the strays."""
    mean = places.mean(axis=0)
    return math.acos(np.clip(np.quantile(places @ mean / max(np.linalg.norm(mean), 1e-12), STRAYS), -1, 1))


def _round(scale: float) -> float:
    """Up to a figure that a person would type."""
    unit = math.radians(1 if scale > math.radians(0.009) else 1 / 3600)
    decade = 10 ** math.floor(math.log10(scale / unit))
    return (
        unit
        * decade
        * next(n for n in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10) if n * decade * unit >= 0.999 * scale)
    )


def around(
    places: Array, request: GridRequest, *, count: float, resolution: float | None, finest: float = 0.0
) -> FlatGeometry:
    """A grid over these ICRS unit vectors, for `count` events behind a PSF of this half-flux radius."""
    frame = ICRS() if request.frame is None else request.frame
    if frame.name not in ("icrs", "galactic"):
        raise InputError("A flat image cannot be ecliptic", "Give --frame icrs or galactic, or --nside")
    if request.centre is None and spread(places) > WIDEST:
        raise InputError(
            "The events cover too much of the sky for one flat image to hold them",
            "Give --center with --size and --scale for a part, or --nside alone for the whole sphere",
        )
    centre = (_place(places.mean(axis=0)) if request.centre is None else request.centre).transform_to(frame)
    near = places[places @ directions(centre) >= math.cos(WIDEST)]
    if not len(near):
        raise InputError(
            "No event lies near --center",
            f"Check it: it is read in the frame {frame.name}, which --frame changes",
        )
    plane = tangent_grid(centre, (1, 1), 1e-3).wcs
    x, y, z = near.T
    offsets = plane.world_to_pixel(SkyCoord(np.arctan2(y, x), np.arcsin(z.clip(-1, 1)), unit="rad"))
    low, high = np.quantile(offsets, [STRAYS, 1 - STRAYS], axis=1)
    margin = MARGIN * (high - low)
    low, high = np.maximum(np.min(offsets, 1), low - margin), np.minimum(np.max(offsets, 1), high + margin)
    if request.centre is None:
        centre, (low, high) = plane.pixel_to_world(*(low + high) / 2), ((low - high) / 2, (high - low) / 2)
    width, height = np.maximum(2e-3 * np.maximum(-low, high), 1e-12)
    scale = request.scale
    if scale is None and request.shape:
        scale = float(max(height / request.shape[0], width / request.shape[1]))
    if scale is None:
        wanted = resolution / 2.5 if resolution else math.sqrt(width * height * COUNTS_A_PIXEL / count)
        scale = _round(max(min(wanted, max(width, height) / 32), max(width, height) / MOST_PIXELS, finest))
    shape = request.shape or (_pixels(height / scale), _pixels(width / scale))
    return tangent_grid(centre, shape, scale)


def _pixels(length: float) -> int:
    return max(2 * math.ceil(length / 2 - 1e-6), 8)


def adapted(base: FlatGeometry, request: GridRequest) -> FlatGeometry:
    """The base's projection, cut or rescaled as asked, with pixel edges on the base's where they can be."""
    if (
        request.frame is not None
        and request.frame.name != base.frame.name
        and {request.frame.name, base.frame.name} != {"icrs", "fk5"}
    ):
        y, x = np.meshgrid(*(np.linspace(0, n - 1, 9) for n in base.shape))
        corners = directions(base.wcs.pixel_to_world(x, y)).reshape(-1, 3)
        wanted = replace(request, scale=request.scale or min(base.spacing))
        return around(corners[np.isfinite(corners[:, 0])], wanted, count=1, resolution=None)
    if not request.is_flat:
        return base
    factors = np.array([(request.scale or step) / step for step in base.spacing])
    factors = np.where(abs(factors - np.rint(factors)) < 1e-3 * factors, np.rint(factors), factors)
    shape = np.array(request.shape or np.maximum(np.array(base.shape) / factors + 1e-6, 1), int)
    middle = (
        (np.array(base.shape) - 1) / 2
        if request.centre is None
        else base.wcs.world_to_pixel(request.centre)[::-1]
    )
    if not np.isfinite(middle).all():
        raise InputError("--center is on the far side of the sky from the data", "Check it, and its --frame")
    corner = np.rint(
        np.array(middle) + 0.5 - shape * factors / 2
    )  # in the base's pixels, from its outer edge
    wcs = base.wcs.deepcopy()
    wcs.wcs.crpix = (base.wcs.wcs.crpix - 0.5 - corner[::-1]) / factors[::-1] + 0.5
    if wcs.wcs.has_cd():
        wcs.wcs.cd = base.wcs.wcs.cd * factors[::-1]
    else:
        wcs.wcs.cdelt = base.wcs.wcs.cdelt * factors[::-1]
    wcs.wcs.set()
    return FlatGeometry(wcs, (int(shape[0]), int(shape[1])))


def sphere_for(count: float, frame: BaseCoordinateFrame | None) -> HealpixGeometry:
    """About one event a pixel, within what is quick."""
    return HealpixGeometry(int(np.clip(2 ** round(math.log2(max(count, 1) / 12) / 2), 8, 128)), frame)
