"""What a workflow returns: its findings, which can write themselves."""

import os
from pathlib import Path
from typing import Any, cast

from csi_imaging.products.findings import Findings, Images, Planes, Reconstruction
from csi_imaging.products.findings import planes_of as planes_of
from csi_imaging.products.findings import results_of as results_of
from csi_imaging.products.findings import with_data as with_data
from csi_imaging.products.outputs import write
from csi_imaging.products.summary import summarise


class Writable:
    @property
    def summary(self) -> dict[str, Any]:
        """What NAME-summary.json holds."""
        return summarise(cast(Findings, self))

    def write(
        self, name: str | os.PathLike[str], *, overwrite: bool = False, plots: bool = True
    ) -> list[Path]:
        """Write NAME-model.fits and the other outputs, all or none.

        Parameters
        ----------
        name : path
            The prefix of the files. Its folder is made if need be.
        overwrite : bool, optional
            Replace the outputs of an earlier run.
        plots : bool, optional
            False leaves out the overview and the report, and matplotlib is not imported.

        Returns
        -------
        list of Path
            The files that were written.
        """
        return write(cast(Findings, self), os.fspath(name), overwrite, plots)


class ImageSet(Images, Writable):
    """Images without a posterior."""


class Result(Reconstruction, ImageSet):
    """A sky with its errors, as the imaging functions return it.

    Images are indexed [y, x], or by HEALPix pixel in RING order.

    Attributes
    ----------
    model, std : ndarray
        The posterior mean sky, point sources included, and its standard deviation.
    lower, upper : ndarray
        The 16th and 84th percentiles.
    diffuse : ndarray
        The mean without the point sources.
    upper_limit : ndarray of bool
        True where the data cannot tell the sky from zero.
    samples : ndarray
        Posterior samples, along a first axis.
    flux, flux_std : float
        Of all observed pixels.
    unit : SkyUnit
        ``unit.pixel`` and ``unit.flux`` name the units of pixels and of fluxes.
    points : astropy.table.Table
        The point sources, brightest first.
    sources : astropy.table.Table
        Those and the resolved sources, with names, significances and sizes.
    spectrum : Spectrum
        ``wavenumber``, ``power``, ``covariance`` (of ln power), ``modes`` and ``measured_modes``.
    images : mapping
        The instrument's images by name, each with ``data`` and ``unit``.
    geometry : Geometry or None
        ``wcs`` for a flat image, ``nside`` and ``frame`` for a sphere. None for a bare array.
    converged : bool
        A run that does not converge returns, and does not raise.
    warnings : tuple of str
        What looked wrong.
    summary : dict
        What NAME-summary.json holds.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> data, truth = csi.simulate_map("sim", size=16)
    >>> result = csi.image_map(data, noise=0.5)
    >>> result.samples.shape
    (16, 16, 16)
    >>> result.write("field", plots=False)[0].name
    'field-model.fits'
    """


class Cube(Planes, Writable):
    """One result a band."""
