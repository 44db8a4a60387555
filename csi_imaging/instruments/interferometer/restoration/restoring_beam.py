"""The Gaussian beam of a restored image."""

import numpy as np
from ducc0.fft import good_size
from numpy import fft
from scipy import ndimage

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Beam

_FWHM = np.sqrt(8 * np.log(2))
_LOBE = 0.4  # The main lobe is fitted down to here. Lower, natural weights give it wings.


def fit_beam(psf: Array, scale: float) -> Beam:
    """The Gaussian through the PSF's main lobe, which is at most as wide as the image."""
    ny, nx = psf.shape
    pedestal = np.clip(np.median(psf), 0, 0.99 * psf[ny // 2, nx // 2])  # from twin stations
    lobe = (psf - pedestal) / (psf[ny // 2, nx // 2] - pedestal)
    centre = np.zeros(psf.shape, bool)
    centre[ny // 2, nx // 2] = True
    fitted = ndimage.binary_propagation(centre, mask=lobe > _LOBE)
    fitted[ny // 2 - 1 : ny // 2 + 2, nx // 2 - 1 : nx // 2 + 2] = True
    rows, columns = np.nonzero(fitted)
    east, north, heights = nx // 2 - columns, rows - ny // 2, lobe[rows, columns].clip(0.01)
    terms = np.stack([east**2, 2 * east * north, north**2], axis=1) * heights[:, None]
    (a, b, c), *_ = np.linalg.lstsq(terms, -2 * np.log(heights) * heights)
    curvatures, axes = np.linalg.eigh([[a, b], [b, c]])
    major, minor = _FWHM * scale / np.sqrt(np.maximum(curvatures, (_FWHM / max(ny, nx)) ** 2))
    return Beam(float(major), float(minor), float(np.arctan2(*axes[:, 0]) % np.pi))


def restore(model: Array, beam: Beam, scale: float) -> Array:
    """From Jy/pixel to Jy/beam."""
    major, minor = beam.major / scale / _FWHM, beam.minor / scale / _FWHM
    padded = [good_size(n + min(int(5 * major) + 1, 2 * n), True) for n in model.shape]
    north, east = fft.fftfreq(padded[0])[:, None], -fft.rfftfreq(padded[1])
    sine, cosine = np.sin(beam.angle), np.cos(beam.angle)
    squares = (major * (east * sine + north * cosine)) ** 2 + (minor * (east * cosine - north * sine)) ** 2
    transfer = 2 * np.pi * major * minor * np.exp(-2 * np.pi**2 * squares)
    return fft.irfft2(fft.rfft2(model, padded) * transfer, padded)[: model.shape[0], : model.shape[1]]
