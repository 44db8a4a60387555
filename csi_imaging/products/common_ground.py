"""Other imagers' images on a result's grid, in its unit and at one beam."""

import math
import re
from collections.abc import Sequence

import numpy as np
from astropy import units as u
from scipy import fft

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry, same_pixels
from csi_imaging.data.labels import Beam, SkyUnit
from csi_imaging.errors import InputError
from csi_imaging.instruments.regrid import resampled
from csi_imaging.io.stored_images import StoredImage
from csi_imaging.journal import warn

_FWHM = math.sqrt(8 * math.log(2))
_SPLINE_REACH = 8  # in pixels


def beam_area(beam: Beam) -> float:
    return 2 * math.pi * beam.major * beam.minor / _FWHM**2


def _covariance(beam: Beam | None) -> Array:
    """Over (east, north), in square radians."""
    if beam is None:
        return np.zeros((2, 2))
    sine, cosine = math.sin(beam.angle), math.cos(beam.angle)
    axes = np.array([[sine, cosine], [cosine, -sine]]) * [beam.major, beam.minor] / _FWHM
    return axes @ axes.T


def common_beam(beams: Sequence[Beam]) -> Beam:
    """A small beam that each can be smoothed to."""
    if len(set(beams)) == 1:
        return beams[0]
    from radio_beam import Beams

    unit = max(beam.major for beam in beams)  # radio-beam's tolerances suit beams of about an arcsecond.
    majors, minors, angles = np.array([(b.major / unit, b.minor / unit, b.angle) for b in beams]).T
    common = Beams(majors * u.arcsec, minors * u.arcsec, angles * u.rad).common_beam()
    angle = (common.pa.to_value(u.rad) + math.pi / 2) % math.pi - math.pi / 2
    return Beam(unit * common.major.to_value(u.arcsec), unit * common.minor.to_value(u.arcsec), angle)


def smoothed(image: Array, geometry: Geometry, own: Beam | None, wanted: Beam | None) -> Array:
    """From its own beam to a wider one, keeping the flux. Blank pixels stay blank."""
    if wanted is None or not isinstance(geometry, FlatGeometry):
        return image
    to_pixels = np.linalg.inv(np.radians(geometry.wcs.pixel_scale_matrix))
    (xx, xy), (_, yy) = to_pixels @ (_covariance(wanted) - _covariance(own)) @ to_pixels.T
    shape = [fft.next_fast_len(2 * n, real=True) for n in image.shape]
    ky, kx = 2 * np.pi * fft.fftfreq(shape[0])[:, None], 2 * np.pi * fft.rfftfreq(shape[1])
    transfer = np.exp(-0.5 * (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2))
    blurred = fft.irfft2(fft.rfft2(np.nan_to_num(image), shape) * transfer, shape)
    return np.where(np.isnan(image), np.nan, blurred[: image.shape[0], : image.shape[1]])


def is_per_beam(image: StoredImage) -> bool:
    return "beam" in image.unit.lower()


def _unit(text: str) -> u.UnitBase:
    """As imagers spell units. Photons are counted, so they have no dimension."""
    text = re.sub(
        r"\b(photons?|ph)\b *(/)?", lambda match: "1/" if match[2] else "", text.replace("JY", "Jy")
    )
    return u.Unit(text.replace("BEAM", "beam").replace("Beam", "beam").strip(), parse_strict="silent")


def in_unit(image: StoredImage, unit: SkyUnit, is_flux: bool) -> Array:
    """Its pixels as a brightness: if the result's pixels add up to a flux, that flux per steradian."""
    wanted = _unit(unit.flux) / u.sr if is_flux else _unit(unit.pixel)
    text = image.unit
    if not text and unit.pixel:
        warn(f"{image.path} states no unit, and is taken to be in {unit.pixel}.")
        text = unit.pixel
    if text == unit.pixel and (unit.per_steradian or not is_flux):
        return image.data
    whole = re.sub(r" */ *(pixel|pix|beam)$| +(pixel|pix|beam)-1$", "", text, flags=re.IGNORECASE)
    if is_per_beam(image) and image.beam is None:
        raise InputError(
            f"{image.path} is in {text} but states no beam", "Add BMAJ, BMIN and BPA to its header"
        )
    kelvin = u.brightness_temperature(image.frequency * u.Hz) if image.frequency else []
    try:
        if _unit(whole).is_equivalent(wanted, kelvin) and whole == text:
            return image.data * _unit(whole).to(wanted, equivalencies=kelvin)
        area = beam_area(image.beam) if image.beam and is_per_beam(image) else image.geometry.solid_angles()
        with np.errstate(all="ignore"):
            return image.data / area * (_unit(whole) / u.sr).to(wanted)
    except (ValueError, TypeError):
        raise InputError(
            f"{image.path} is in {text}, which cannot be turned into {unit.pixel or 'plain numbers'}",
            "Give an image of the sky's brightness, or correct its BUNIT",
        ) from None


def regridded(brightness: Array, image: StoredImage, target: Geometry) -> Array:
    """On the target's pixels, with its flux kept. NaN where the image does not reach."""
    source = image.geometry
    assert isinstance(source, FlatGeometry | HealpixGeometry) and isinstance(
        target, FlatGeometry | HealpixGeometry
    )
    if isinstance(source, HealpixGeometry) and (source.frame is None) != (target.frame is None):
        warn(f"Only one of {image.path} and the result states its frame. Both are taken to be in that one.")
        source = HealpixGeometry(source.nside, target.frame)
    if (
        isinstance(source, FlatGeometry)
        and isinstance(target, FlatGeometry)
        and not same_pixels(source, target)
    ):
        return _reprojected(brightness, source, target, image.beam if is_per_beam(image) else None)
    return resampled(brightness, source, target, str(image.path), smooth=False)


def _reprojected(brightness: Array, source: FlatGeometry, target: FlatGeometry, beam: Beam | None) -> Array:
    """A spline keeps the peak of a beam that the target resolves. Exact overlaps keep any image's flux."""
    from reproject import reproject_exact, reproject_interp

    holders = source.locate(target.centres())
    known = (holders >= 0) & np.isfinite(brightness.ravel()[holders])
    if not known.any():
        return np.full(target.shape, np.nan)
    # The time goes with the source's pixels, and it may be much the larger image.
    margin = _SPLINE_REACH + math.ceil(max(target.spacing) / min(source.spacing))
    part = tuple(
        slice(max(indices.min() - margin, 0), indices.max() + margin + 1)
        for indices in np.unravel_index(holders[known], source.shape)
    )
    cut = np.nan_to_num(brightness[part].astype(float), posinf=0, neginf=0), source.wcs[part]
    if beam and beam.minor >= 2 * max(target.spacing):
        values, _ = reproject_interp(cut, target.wcs, target.shape, order="bicubic")
    else:
        values, _ = reproject_exact(cut, target.wcs, target.shape)
    return np.where(known, values, np.nan)
