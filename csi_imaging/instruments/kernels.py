"""From a description of a PSF to the operator that applies it on a given grid."""

from functools import reduce

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import HealpixGeometry, MapGrid
from csi_imaging.data.psf import GaussianPsf, HarmonicPsf, ImagePsf, OffAxisPsf, Psf, RadialPsf
from csi_imaging.errors import InputError
from csi_imaging.instruments.blur import Blur, FlatBlur, HarmonicBlur, NeighbourBlur, NoBlur, VaryingBlur

KEPT = 0.998
"""The share of a profile's flux that its kernel reaches to. The far tail would only cost time."""
NEIGHBOURHOOD, NEARLY_ALL = 4.0, 0.97
"""On the sphere a profile is applied in pixel space if this many pixels hold this much of it..."""
RESOLVED = 1e-3
"""...unless B_ℓ has fallen to this at the grid's limit, so that harmonics do not ring."""
CENTRED = 0.05
"""Pixels. A PSF image that is this near to centred is not interpolated, which would widen it."""
KERNEL_STEP, WIDEST = 1.4, 16.0
"""Of a PSF that grows off axis: the ratio of neighbouring kernels' widths, and the last over the first."""


def blur_on(geometry: MapGrid, psf: Psf | None, exposure: Array | None = None) -> Blur:
    if psf is None:
        return NoBlur()
    if isinstance(psf, OffAxisPsf):
        return _off_axis_blur(geometry, psf, np.ones(geometry.shape) if exposure is None else exposure)
    if isinstance(geometry, HealpixGeometry):
        return sphere_blur(psf, geometry.nside)
    return FlatBlur(flat_kernel(psf, geometry.spacing, geometry.shape), geometry.shape)


def _off_axis_blur(geometry: MapGrid, psf: OffAxisPsf, exposure: Array) -> VaryingBlur:
    if isinstance(geometry, HealpixGeometry) or len(geometry.shape) != 2:
        raise InputError("A PSF can grow off axis only on a flat image", "Leave out doubles=")
    pixels = np.indices(geometry.shape)
    axis = psf.axis or [np.average(index, weights=exposure) for index in pixels]
    offsets = (np.moveaxis(pixels, 0, -1) - axis) * geometry.spacing
    growth = np.log1p(np.sum(offsets**2, axis=-1) / psf.doubles**2).clip(max=np.log(WIDEST))
    low, high = growth[exposure > 0].min(), growth[exposure > 0].max()
    nodes = np.linspace(low, high, 1 + int(np.ceil((high - low) / np.log(KERNEL_STEP))))
    kernels = (flat_kernel(psf.widened(np.exp(node)), geometry.spacing, geometry.shape) for node in nodes)
    shares = np.array([np.interp(growth, nodes, row) for row in np.eye(len(nodes))])
    return VaryingBlur([FlatBlur(kernel, geometry.shape) for kernel in kernels], shares, exposure)


def flat_kernel(psf: Psf, spacing: tuple[float, ...], shape: tuple[int, ...]) -> Array:
    """An odd-sized, centred image of the PSF that sums to 1, less what lies beyond the grid's reach."""
    if isinstance(psf, HarmonicPsf):
        raise InputError(
            "A beam given as B_ℓ needs a HEALPix map", "For a flat image give a FWHM or a beam image"
        )
    assert not isinstance(psf, OffAxisPsf)
    if isinstance(psf, ImagePsf):
        if psf.image.ndim != len(shape):
            raise InputError(
                f"The PSF has {psf.image.ndim} axes and the image {len(shape)}", "Give them alike"
            )
        return _centred(psf, spacing, shape)
    if isinstance(psf, GaussianPsf):
        profiles = (_gaussian(psf.sigma / step, n) for step, n in zip(spacing, shape, strict=True))
        return reduce(np.multiply.outer, profiles)
    shrink = 1e-3 / psf.angles[-1]  # so that the profile's rings are flat, whatever the grid's unit
    psf, spacing = RadialPsf(shrink * psf.angles, psf.density), tuple(shrink * step for step in spacing)
    radius = min(psf.radius(KEPT), max(step * n for step, n in zip(spacing, shape, strict=True)))
    reach = [int(radius / step + 0.5) for step in spacing]
    angles, flux = psf.rings()
    kernel = _binned_rings(angles[angles <= radius], flux[angles <= radius], spacing, reach)
    return kernel / max(kernel.sum(), KEPT)


def _gaussian(sigma: float, size: int) -> Array:
    reach = int(min(5 * sigma + 1, size))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return profile / max(profile.sum(), np.sqrt(2 * np.pi) * sigma * (reach == size))


def _binned_rings(angles: Array, flux: Array, spacing: tuple[float, ...], reach: list[int]) -> Array:
    """The flux that falls in each pixel. Sampling the density would miss a core narrower than one."""
    spokes = 64 + 8 * max(reach)
    stagger = (np.arange(len(angles))[:, None] * (np.sqrt(5) - 1) / 2) % 1
    turn = (np.arange(spokes) + stagger) * (np.pi / 2 / spokes)
    y = np.rint(angles[:, None] * np.sin(turn) / spacing[0]).astype(int)
    x = np.rint(angles[:, None] * np.cos(turn) / spacing[1]).astype(int)
    shape = 2 * reach[0] + 1, 2 * reach[1] + 1
    pixels = np.ravel_multi_index((y + reach[0], x + reach[1]), shape, mode="clip")
    quadrant = np.bincount(pixels.ravel(), flux.repeat(spokes) / spokes, shape[0] * shape[1]).reshape(shape)
    half = quadrant + quadrant[::-1]
    return (half + half[:, ::-1]) / 4


def _core_centre(image: Array) -> Array:
    """The centroid of what lies above half of the peak."""
    core = (image - image.max() / 2).clip(0)
    return np.array([np.average(index, weights=core) for index in np.indices(image.shape)])


def _centred(psf: ImagePsf, spacing: tuple[float, ...], shape: tuple[int, ...]) -> Array:
    """The image on the sky's pixels, with its core in the middle, so that it moves no source."""
    kernel = psf.image.clip(0)
    for axis, centre in enumerate(_core_centre(kernel)):
        size = kernel.shape[axis]
        step = spacing[axis] / psf.spacing[axis] if psf.spacing else 1.0
        centre = round(centre) if abs(centre - round(centre)) < CENTRED else centre
        reach = int(min(np.ceil(max(centre, size - 1 - centre) / step - 1e-6), shape[axis]))
        edges = centre + 0.5 + step * (np.arange(-reach, reach + 2) - 0.5)
        kernel = _between(kernel, edges.clip(0, size), axis)
    return kernel.clip(0) / psf.image.clip(0).sum()


def _between(image: Array, edges: Array, axis: int) -> Array:
    """The flux between new pixel edges. Interpolating its running sum keeps it, and keeps it positive."""
    running = np.insert(image.cumsum(axis, float), 0, 0, axis)
    if np.allclose(edges, edges.round(), rtol=0, atol=1e-6):
        return np.diff(running.take(edges.round().astype(int), axis), axis=axis)
    from scipy.interpolate import PchipInterpolator

    return np.diff(PchipInterpolator(np.arange(running.shape[axis]), running, axis)(edges), axis=axis)


def sphere_blur(psf: Psf, nside: int) -> Blur:
    if isinstance(psf, HarmonicPsf):
        return HarmonicBlur(psf.beam, nside)
    pixel = np.sqrt(np.pi / 3) / nside
    profile = _profile(psf)
    angles, flux = profile.rings()
    beam = _legendre_transform(angles, flux, 3 * nside)
    if abs(beam[-1]) < RESOLVED or profile.radius(NEARLY_ALL) > NEIGHBOURHOOD * pixel:
        return HarmonicBlur(beam, nside)
    distances = np.linspace(0, min(profile.radius(KEPT) + pixel / 2, NEIGHBOURHOOD * pixel), 200)
    if isinstance(psf, GaussianPsf):
        return NeighbourBlur(distances, profile.at(distances), nside)
    return NeighbourBlur(distances, _flux_in_disc(angles, flux, distances, pixel / np.sqrt(np.pi)), nside)


def _profile(psf: GaussianPsf | RadialPsf | ImagePsf | OffAxisPsf) -> RadialPsf:
    psf = psf.profile if isinstance(psf, OffAxisPsf) else psf
    if isinstance(psf, RadialPsf):
        return psf
    if isinstance(psf, GaussianPsf):
        angles = np.linspace(0, min(6 * psf.sigma, np.pi), 2000)
        return RadialPsf(angles, np.exp(-0.5 * (angles / psf.sigma) ** 2))
    if psf.spacing is None:
        raise InputError(
            "The PSF image has no pixel size, so it cannot be laid on the sphere",
            "Give a FWHM, a gtpsf table, or an image with CDELT1 and CDELT2",
        )
    y, x = np.indices(psf.image.shape) - _core_centre(psf.image)[:, None, None]
    distance = np.hypot(y * psf.spacing[0], x * psf.spacing[1]).ravel()
    _, ring, members = np.unique(
        np.rint(distance / min(psf.spacing)), return_inverse=True, return_counts=True
    )
    return RadialPsf(
        np.bincount(ring, distance) / members, np.bincount(ring, psf.image.clip(0).ravel()) / members
    )


def _legendre_transform(angles: Array, flux: Array, length: int) -> Array:
    return flux @ np.polynomial.legendre.legvander(np.cos(angles), length - 1)


def _flux_in_disc(angles: Array, flux: Array, distances: Array, radius: float) -> Array:
    """The flux in a disc, which stands for a pixel, at each distance from the source."""
    distance = np.maximum(distances, 1e-9 * radius)[:, None]
    cosine = (angles**2 + distance**2 - radius**2) / (2 * angles * distance)
    return np.arccos(cosine.clip(-1, 1)) @ flux / np.pi


def core_width(blur: Blur) -> float:
    """The standard deviation, in pixels, of the Gaussian with a flat PSF's effective area; else 0."""
    blur = blur.blurs[0] if isinstance(blur, VaryingBlur) else blur
    if not isinstance(blur, FlatBlur):
        return 0.0
    area = blur.kernel.sum() ** 2 / np.sum(blur.kernel**2)
    return float(np.sqrt(max(area - 1, 0) / (4 * np.pi)))


def half_radius(psf: Psf | None) -> float | None:
    """The angle that holds half of the flux. None where that depends on the grid."""
    if psf is None or isinstance(psf, HarmonicPsf) or (isinstance(psf, ImagePsf) and psf.spacing is None):
        return None
    return _profile(psf).radius(0.5)
