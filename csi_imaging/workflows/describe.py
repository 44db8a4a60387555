"""What a file holds, whichever kind it is."""

import os
from pathlib import Path

from astropy.io import fits

from csi_imaging.data.labels import Description
from csi_imaging.io.fits_input import open_fits


def describe(path: str | os.PathLike[str]) -> Description:
    """Say what a file holds and how to image it, as ``csi-imaging inspect`` does.

    Parameters
    ----------
    path : path
        Visibilities, events, an image or a HEALPix map.

    Returns
    -------
    Description
        Its ``kind``, ``facts`` and ``oddities``, and the words of the ``command`` that would image it.

    Raises
    ------
    InputError
        If the input cannot be used. It names the cause and the cure.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> events, *_ = csi.simulate_photons("sim", size=16)
    >>> csi.describe(events).command[0]
    'photons'
    """
    if _holds_visibilities(Path(path)):
        from csi_imaging.workflows.radio.describe import describe_visibilities

        return describe_visibilities(path)
    from csi_imaging.workflows.photons.describe import describe_photons

    return describe_photons(path)


def _holds_visibilities(path: Path) -> bool:
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        return True
    with open_fits(path) as hdus:
        return isinstance(hdus[0], fits.GroupsHDU) or "UV_DATA" in hdus
