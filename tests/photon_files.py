"""Small event lists and maps for tests, written with astropy and healpy alone."""

import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from csi_imaging.workflows.photons.imaging import assemble


def tangent(size=32, step=0.1, centre=(83.0, 22.0), galactic=False):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"] if galactic else ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = centre, [(size + 1) / 2] * 2, [-step, step]
    return wcs


def table(name, cards=(), **columns):
    """A column is an array, or an array and its unit."""
    made = []
    for title, given in columns.items():
        values, unit = given if isinstance(given, tuple) else (given, None)
        values = np.asarray(values)
        count = "" if values.ndim == 1 else values[0].size
        dim = str(values.shape[:0:-1]).replace(" ", "") if values.ndim > 2 else None
        made.append(
            fits.Column(
                title, f"{count}{'J' if values.dtype.kind == 'i' else 'D'}", unit, array=values, dim=dim
            )
        )
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    hdu.header.update(dict(cards))
    return hdu


def write(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


def image(path, data, wcs=None, *more, **cards):
    header = wcs.to_header() if wcs else fits.Header()
    header.update(cards)
    fits.HDUList([fits.PrimaryHDU(np.asarray(data), header), *more]).writeto(path)
    return path


def healpix(path, values, **options):
    hp.write_map(path, values, **{"dtype": float} | options)
    return path


def uniform_events(count=2000, cards=(), **columns):
    """Over the default `tangent` grid, from 1 to 10 GeV and from 0 to 100 s."""
    rng = np.random.default_rng(0)
    ra, dec = tangent().pixel_to_world_values(*rng.uniform(-0.5, 31.5, (2, count)))
    defaults = {
        "RA": ra,
        "DEC": dec,
        "ENERGY": (np.linspace(1, 10, count), "GeV"),
        "TIME": np.linspace(0, 100, count),
    }
    return table("EVENTS", cards, **defaults | columns)


def assembled(data, **options):
    return assemble({"data": data, **options})[1]


def observed(data, **options):
    return assembled(data, **options).observations[0]
