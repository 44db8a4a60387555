"""The maps of a polarised result in the overview and the report."""

import math
from dataclasses import replace

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, HealpixGeometry
from csi_imaging.data.labels import Plot, Series
from csi_imaging.products.findings import Reconstruction
from csi_imaging.products.pictures.maps import Map, binned
from csi_imaging.products.pictures.scales import UNCERTAINTY, ColourScale, signed_scale
from csi_imaging.products.polarisation.estimates import linear_size
from csi_imaging.products.polarisation.images import DETECTED

_ACROSS = 36  # Vectors along a side of the image, at most.
_NSIDE = 8  # And on the sphere.
_MOST = 500


def polarisation_maps(result: Reconstruction, sky: Map, restored: Map | None) -> dict[str, Map]:
    """Of one plane, even in a cube, whose angles may differ from plane to plane."""
    if "angle" not in result.images:
        return {}
    geometry, images = result.geometry, {name: image.data for name, image in result.images.items()}
    size, error = linear_size(*(images[f"{name}-{part}"] for part in ("model", "std") for name in "QU"))
    # A pixel's Q and U share the error of its I, which the angle is free of.
    significant = images["angle-std"] < np.degrees(1 / DETECTED) / 2
    remark = f"electric vectors where over {DETECTED:g}σ" if significant.any() else "none is significant"
    vectors = _vectors(result, images["angle"], np.where(significant, np.hypot(size, error), 0))
    maps = {
        "polarisation": replace(
            restored or sky, title="Polarisation", remark=remark, rings=None, vectors=vectors
        )
    }
    for name in filter(result.posterior.fields.__contains__, "QUV"):
        values = binned(images[f"{name}-model"], geometry)
        maps[name] = Map(f"Stokes {name}", values, sky.unit, signed_scale(values), "posterior mean")
    firm, greyed = binned(significant, geometry) > 0.5, f"grey: under {DETECTED:g}σ"
    fraction = binned(images["fraction"], geometry)
    shown = fraction[firm & np.isfinite(fraction)]
    scale = ColourScale(0, float(np.quantile(shown, 0.99)) if shown.size else 1.0, UNCERTAINTY)
    maps["fraction"] = Map("Linear fraction", fraction, "", scale, greyed, opacity=firm)
    cosine, sine = (binned(f(2 * np.radians(images["angle"])), geometry) for f in (np.cos, np.sin))
    angle, scale = np.degrees(np.arctan2(sine, cosine)) / 2, ColourScale(-90, 90, "hsv")
    maps["angle"] = Map("Electric vector", angle, "degrees east of north", scale, greyed, opacity=firm)
    return maps


def polarisation_spectra(result: Reconstruction) -> list[Plot]:
    series = tuple(
        Series(name, each.wavenumber, each.power, each.power * np.sqrt(each.covariance.diagonal()), line=True)
        for name, each in result.spectra.items()
    )
    x_label = "Multipole ℓ" if isinstance(result.geometry, HealpixGeometry) else "Wavenumber"
    return [Plot("Power spectra of the polarisation", x_label, "Power", series, True, True)] if series else []


def _vectors(result: Reconstruction, angles: Array, sizes: Array) -> tuple[SkyCoord, SkyCoord] | None:
    """Their two ends. Lengths go as the root of the polarised intensity, so that faint parts show too."""
    geometry = result.geometry
    if isinstance(geometry, HealpixGeometry):
        coarse = HealpixGeometry(min(_NSIDE, geometry.nside), geometry.frame)
        pixels, spacing = geometry.locate(coarse.centres()), math.sqrt(4 * math.pi / coarse.shape[0])
        pixels = pixels[sizes[pixels] > 0]
        places = geometry.centres()[pixels]
    elif isinstance(geometry, FlatGeometry):
        step = math.ceil(max(geometry.shape) / _ACROSS)
        step = max(min(step, math.ceil(math.sqrt(np.count_nonzero(sizes) / _MOST))), math.ceil(step / 2))
        y, x = step * np.array(np.nonzero(sizes[step // 2 :: step, step // 2 :: step])) + step // 2
        pixels, spacing = y * geometry.shape[1] + x, step * min(geometry.spacing)
        places = geometry.wcs.pixel_to_world(x, y)
    else:
        return None
    if not len(pixels):
        return None
    reach = 0.6 * spacing * np.sqrt(sizes.flat[pixels] / np.quantile(sizes.flat[pixels], 0.9)).clip(0.3, 1.3)
    angle = angles.flat[pixels] * u.deg
    return (
        places.directional_offset_by(angle, reach * u.rad),
        places.directional_offset_by(angle + 180 * u.deg, reach * u.rad),
    )
