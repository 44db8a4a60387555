"""The search for point sources, and the errors of their fluxes."""

import numpy as np
import pytest
from dense import curvature_at, matrix_of, model_of
from scipy.spatial import KDTree

from csi_imaging import FlatSpace, Settings, image_photons, solve
from csi_imaging.free.sampling import SlowDirections
from csi_imaging.instruments.blur import FlatBlur
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.model.point_block import POINTS
from csi_imaging.model.points import Points, PointSearch
from csi_imaging.search.detection import density
from csi_imaging.solver.flux_errors import point_variances, spread_groups
from csi_imaging.solver.reported import ReportedSky
from csi_imaging.spaces.points import BandLimitedPoints

WIDTH = 1.5
NOISE = 1 / np.sqrt(4 * np.pi * WIDTH**2)  # so that a flux is its own signal to noise


def spots(size, places, flux, width=WIDTH):
    y, x = (np.exp(-(((np.arange(size)[:, None] - at) / width) ** 2) / 2) for at in np.transpose(places))
    return y * flux @ x.T / (2 * np.pi * width**2)


def mapped(image):
    data = image + NOISE * np.random.default_rng(1).normal(size=image.shape)
    return MapLikelihood(data, NOISE, FlatBlur(spots(15, [(7, 7)], 1), image.shape))


def found_in(image):
    search = PointSearch(BandLimitedPoints(image.shape))
    return solve(FlatSpace(image.shape), mapped(image), Settings(samples=4, threads=1), points=search)


def test_a_crowded_field_is_listed_to_its_threshold_with_honest_errors():
    rng = np.random.default_rng(0)
    places = 8 + 12 * np.indices((8, 8)).reshape(2, -1).T + rng.uniform(-2, 2, (64, 2))
    flux = 3 * rng.uniform(0.01, 1, 64) ** -1
    posterior = found_in(spots(100, places, flux) + 0.01)
    points, clear = posterior.points, flux > 7
    distance, nearest = KDTree(points.positions).query(places[clear])
    assert posterior.converged and distance.max() < 2
    assert KDTree(places).query(points.positions)[0].max() < 3
    assert 0.7 < np.std((points.flux[nearest] - flux[clear]) / points.flux_std[nearest]) < 1.3
    assert points.flux_std.min() > 0.99 and np.median(points.flux_std) < 1.3  # from four samples
    assert points.significance.min() > 4.5 > posterior.fitted_points.significance.min()


def test_a_pair_closer_than_the_beam_is_two_sources():
    places, flux = np.array([(20.0, 19.0), (20.5, 21.8)]), np.array([400, 250])  # 0.8 FWHM apart
    points = found_in(spots(40, places, flux) + 0.05).points
    assert len(points.flux) == 2
    assert np.all(abs(points.flux - flux) < 3 * points.flux_std)
    np.testing.assert_allclose(points.positions, places, atol=0.15)


def test_noise_holds_no_source():
    assert not len(found_in(np.full((96, 96), 0.05)).sources.flux)


def test_sources_of_twenty_counts_are_all_found():
    places = np.array([(14, 14), (14, 44), (44, 14), (44, 44)])
    counts = np.random.default_rng(0).poisson(spots(60, places, 20, 2.0) + 0.01)
    points = image_photons(counts, psf="4.7pix", background=0.01, samples=4).posterior.points
    assert len(points.flux) == 4 and KDTree(points.positions).query(places)[0].max() < 2
    np.testing.assert_allclose(points.flux_std, np.sqrt(points.flux), rtol=0.25)


def test_grouped_solves_give_the_dense_variances():
    size, rng = 26, np.random.default_rng(0)
    places = np.r_[4 + 8.5 * np.indices((3, 3)).reshape(2, -1).T, [(12.5, 15)]]
    points, sky = Points(places, rng.uniform(30, 300, len(places))), np.exp(rng.normal(0, 0.2, (size, size)))
    likelihood = mapped(sky)
    model = model_of(FlatSpace(sky.shape), likelihood, PointSearch(BandLimitedPoints(sky.shape)))
    curvature = curvature_at(model, likelihood, sky, points=points)
    exact = np.linalg.inv(matrix_of(curvature.apply, len(curvature.layout.vector()))).diagonal()
    exact = curvature.layout.split(exact)[POINTS][:, 0]
    solved = point_variances(SlowDirections(curvature), ReportedSky(curvature.fields.block, points))
    np.testing.assert_allclose(np.sqrt(solved), np.sqrt(exact), rtol=0.05)


def test_neighbours_are_solved_for_apart():
    places = np.random.default_rng(0).uniform(0, 1000, (100, 2))
    groups = abs(spread_groups(np.r_[places, places + 1]))
    assert (groups.sum(axis=0) == 1).all() and not (groups[:, :100] * groups[:, 100:]).any()


def test_the_density_of_sources_follows_their_power_law():
    flux = np.random.default_rng(0).uniform(0, 1, 4000) ** (-1 / 1.5)
    assert density(np.array([1.0, 3.0]), flux, 1000) == pytest.approx(6 * np.array([1, 3**-1.5]), rel=0.1)
