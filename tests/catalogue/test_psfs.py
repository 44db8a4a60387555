"""King profiles, a width that grows off axis, and a PSF that is learned from the field."""

import numpy as np
import pytest
from dense import drawn
from scipy.spatial import KDTree

from csi_imaging import InputError, check_adjoint, image_photons
from csi_imaging.data.geometry import BareGrid
from csi_imaging.instruments.kernels import blur_on, half_radius
from csi_imaging.instruments.photons.learned_psf import learned_psf
from csi_imaging.workflows.maps.inputs import load_psf
from csi_imaging.workflows.photons.field_psf import psf_of_field


def blur_of(text, size):
    grid = BareGrid((size, size))
    return blur_on(grid, load_psf(text, "--psf", grid))


def photons_of(size, places, counts, fwhm, doubles=np.inf, slope=2.0, level=0.1):
    """Each photon is drawn from the King profile at its source."""
    rng, origins = np.random.default_rng(0), np.repeat(places, counts, axis=0)
    growth = 1 + np.sum((origins - (size - 1) / 2) ** 2, axis=1) / doubles**2
    core = growth * fwhm / 2 / np.sqrt(2 ** (1 / slope) - 1)
    radii = core * np.sqrt(rng.random(len(origins)) ** (1 / (1 - slope)) - 1)
    offsets = radii * np.exp(2j * np.pi * rng.random(len(origins)))
    image = np.histogram2d(*(origins + np.c_[offsets.real, offsets.imag]).T, 2 * [np.arange(size + 1) - 0.5])[
        0
    ]
    return image + rng.poisson(level, image.shape)


@pytest.mark.parametrize("place", [(31, 31), (12, 20), (50, 48)])
def test_a_point_is_blurred_as_its_photons_are(place):
    point = np.zeros((63, 63))
    point[place] = 1
    counts = photons_of(63, [place], 400_000, 3, doubles=30, level=0) / 400_000
    blurred = blur_of("king:3pix, slope=2, doubles=30pix", 63).apply(point)
    assert abs(blurred - counts).max() < 0.05 * counts.max()
    assert blurred.sum() == pytest.approx(counts.sum(), rel=0.01)


def test_the_varying_blur_has_its_adjoint():
    blur = blur_of("gauss:2pix,doubles=8pix", 20)
    assert len(blur.blurs) > 2 and check_adjoint(blur.apply, blur.adjoint, (20, 20)) < 1e-10


PLACES = 10 + 19 * np.indices((5, 5)).reshape(2, -1).T + np.random.default_rng(1).uniform(-2, 2, (25, 2))


@pytest.mark.parametrize("doubles", [np.inf, 60])
def test_width_and_growth_are_learned_despite_a_resolved_source(doubles):
    counts = photons_of(96, PLACES[1:], 150, 2.2, doubles) + photons_of(96, PLACES[:1], 3000, 9, level=0)
    found = learned_psf(counts, np.ones(counts.shape))
    assert half_radius(found.on(1e-6)) == pytest.approx(1.71e-6, rel=0.15)  # at a slope of 2, the core radius
    assert found.doubles == pytest.approx(doubles, rel=0.25)


def test_the_knots_of_a_nebula_teach_no_psf():
    field = drawn((80, 80), lambda k: (1 + (40 * k) ** 2) ** -1.75, rng := np.random.default_rng(0))
    counts = rng.poisson(2 * np.exp(1.3 * field / field.std()))
    assert learned_psf(counts, np.ones(counts.shape)).peaks > 2
    assert psf_of_field("a", BareGrid(counts.shape), counts, np.ones(counts.shape), asked=False) is None


def test_a_field_without_a_stated_psf_gets_its_catalogue():
    found = image_photons(photons_of(96, PLACES, 150, 2.2, 60), samples=4)
    points = found.posterior.points[np.flatnonzero(found.posterior.points.significance > 6)]
    assert any("--psf king:" in note and "doubles=" in note for note in found.record.notes)
    assert len(points.flux) == 25 and KDTree(points.positions).query(PLACES)[0].max() < 1
    assert np.mean(points.flux) == pytest.approx(150, rel=0.15)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("king:3pix,slope=1", "between 1 and"),
        ("king:3pix,slope=nan", "slope"),
        ("gauss:3pix,slope=2", "only these"),
        ("king:3pix,slope=2,slope=3", "each once"),
        ("king:0pix", "zero"),
        ("king:", "--psf"),
        ("king:3pix,doubles=0", "zero"),
        ("king:3pix,axis=1,2", "no offset"),
        ("king:3pix,doubles=9pix,axis=1,2", "on the sky"),
        ("auto", "clear point source"),
    ],
)
def test_a_psf_that_cannot_be_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        image_photons(np.ones((16, 16)), psf=text)
