"""The interferometer of each Stokes parameter, and its images in Jy/beam."""

from collections.abc import Mapping
from dataclasses import replace

from csi_imaging.data.labels import Image
from csi_imaging.data.radio.observation import Observation
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.polarisation.likelihood import with_observation
from csi_imaging.instruments.interferometer.restoration.weighting import Weighting
from csi_imaging.io.radio.stokes import read_stokes
from csi_imaging.journal import note
from csi_imaging.workflows.radio.images import BeamImage

_FEWER = 0.99  # Of Stokes I's visibilities.


def read_polarised(array: Interferometer, parameters: str) -> dict[str, Observation]:
    whole, observations = array.observation.survey.total.count, {}
    for stokes in parameters:
        observations[stokes] = read_stokes(array.observation, stokes, array.workers)
        if (own := observations[stokes].survey.total.count) < _FEWER * whole:
            note(f"Stokes {stokes} has {own:,} visibilities, {own / whole:.0%} of Stokes I's")
    return observations


def of_stokes(stokes: str, images: Mapping[str, Image], *names: str) -> dict[str, Image]:
    """These of a parameter's images, under its name."""
    return {
        f"{stokes}-{name}": replace(
            images[name],
            title=f"{images[name].title} of Stokes {stokes}",
            stokes=stokes,
            on_show=name == "residual",
        )
        for name in names
    }


def dirty_images(
    array: Interferometer, parameters: str, weighting: Weighting, w_term: bool
) -> dict[str, Image]:
    images: dict[str, Image] = {}
    for stokes, observation in read_polarised(array, parameters).items():
        dirty = BeamImage.of(with_observation(array, observation), weighting, w_term)
        images |= of_stokes(stokes, dirty.as_dirty(), "dirty")
    return images
