"""Against the values that come with the public observations, and against WSClean."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from radio_helpers import LIGHT, editing

from csi_imaging import InputError, dirty_image, image_visibilities
from csi_imaging.instruments.interferometer.fourier import Fourier
from csi_imaging.simulate.radio import simulate_radio

needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")


def one(real_data, pattern):
    return sorted((real_data / "radio").glob(pattern))[0]


@pytest.mark.parametrize(
    ("pattern", "scale", "options", "height", "east", "north"),
    [
        ("alma-hd142527-cont/*.ms", 0.03, {}, 0.331, -0.03, 0.75),
        ("alma-hd142527-co32/*.ms", 0.06, {}, 0.390, 0.54, -0.30),
        ("alma-antennae-mosaic/*.ms", 0.25, {"field": 11}, 0.933, 0.75, 1.75),
        ("vlba-3c111/*.uvf", 0.12e-3, {}, 1.841, 0, 0),
        ("vlba-m87-mojave/*.uvfits", 0.3e-3, {}, 1.519, 0, 0),
        ("eht-m87-selfcal/*.ms", 2e-6, {}, 0.365, -2e-6, -18e-6),
        ("sma-dmtau/*.fits", 0.25, {}, 1.108, 0, -0.25),
        ("vla-ss433-b1950/*.uvfits", 0.025, {}, 0.068, 0.10, -0.025),
    ],
)
def test_dirty_peaks(real_data, pattern, scale, options, height, east, north):
    result = dirty_image(one(real_data, pattern), size=128, scale=f"{scale}arcsec", **options)
    image = result.images["dirty"].data
    y, x = np.unravel_index(np.argmax(image), image.shape)
    assert image.max() == pytest.approx(height, rel=0.01)
    assert (64 - x, y - 64) == (round(east / scale), round(north / scale))


@pytest.mark.parametrize(
    ("pattern", "count"),
    [
        ("alma-2field-desc/*.ms", 22078),
        ("alma-icrs/*.ms", 40 * 11),
        ("eht-m87-2017/*hi*", 8058),
        ("lofar-corrected/*.MS", 928),
        ("lwa-sv/*.ms", 6 * 4),
        ("ovro-lwa/*.ms", 190 * 109),
        ("vla-2spw-ragged/*.ms", 10 * 2 + 10 * 4),
        ("vla-tdem0003/*.ms", 1360 * 64),
    ],
)
def test_awkward_files_image_without_flags(real_data, pattern, count):
    result = dirty_image(one(real_data, pattern))
    assert result.summary["read"]["visibilities"] == count
    assert np.isfinite(result.images["dirty"].data).all()


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("meerkat-allflagged/*.MS", "700 flagged"),
        ("mwa-allflagged/*.uvfits", "60,060 flagged"),
        ("paper-xy-only/*.ms", "only the correlations XY"),
        ("paper-xy-only/*.uvfits", "only the correlations XY"),
    ],
)
def test_files_without_usable_data_say_why(real_data, pattern, words):
    with pytest.raises(InputError, match=words):
        dirty_image(one(real_data, pattern))


def test_a_field_far_inside_the_beam_gets_none(real_data):
    result = dirty_image(one(real_data, "eht-m87-selfcal/*.ms"))
    assert result.warnings == ()
    assert not any("Primary beam" in text for text in result.record.notes)


def test_scans_of_a_uvfits_index_part_its_rows(real_data):
    path, grid = one(real_data, "vlba-m87-mojave/*.uvfits"), {"size": 16, "scale": "0.2mas"}
    counts = [dirty_image(path, scan=ids, **grid).summary["read"]["visibilities"] for ids in ("1~4", "5~10")]
    assert min(counts) > 2000
    assert sum(counts) == 5946


def wsclean(folder, *words):
    common = ["wsclean", "-j", "1", "-quiet", "-reorder", "-use-wgridder", "-no-small-inversion"]
    subprocess.run([*common, *map(str, words)], cwd=folder, check=True, capture_output=True)


@needs_wsclean
@pytest.mark.parametrize(
    ("pattern", "scale", "level_hands"),
    [
        ("vla-tdem0003/*.ms", 0.3, False),
        ("lofar-corrected/*.MS", 4, False),
        ("ovro-lwa/*.ms", 1800, False),
        ("alma-hd142527-cont/*.ms", 0.05, True),
        ("alma-hd142527-co32/*.ms", 0.06, True),
    ],
)
def test_dirty_images_equal_wsclean(real_data, tmp_path, pattern, scale, level_hands):
    path = shutil.copytree(one(real_data, pattern), tmp_path / "copy.ms", copy_function=shutil.copyfile)
    for folder in (path, *path.rglob("*/")):
        folder.chmod(0o755)
    if level_hands:  # WSClean weights Stokes I by the weaker hand, and we by both.
        with editing(path) as table:
            table.putcol("WEIGHT_SPECTRUM", table.getcol("WEIGHT_SPECTRUM")[..., [0, 0]])
    ours = dirty_image(path, size=128, scale=f"{scale}arcsec").images["dirty"].data
    wsclean(tmp_path, "-size", 128, 128, "-scale", f"{scale}asec", "-weight", "natural", "-name", "w", path)
    theirs = fits.getdata(tmp_path / "w-dirty.fits").squeeze()
    assert np.abs(ours - theirs).max() < (0.001 if level_hands else 0.01) * theirs.max()


@needs_wsclean
@pytest.mark.parametrize(("points", "name"), [(0, "ours"), (2, "ours-predict")])
def test_wsclean_predicts_our_visibilities_from_our_model(tmp_path, points, name):
    pytest.importorskip("casacore")
    path, *_ = simulate_radio(tmp_path, size=64, antennas=12, times=20, channels=2, points=points)
    options = {"primary_beam": "none", "points": "auto" if points else "none", "samples": 2, "threads": 1}
    result = image_visibilities(path, size=64, scale="0.5arcsec", **options)
    assert bool(len(result.points)) == bool(points)
    assert result.model.min() > 0
    result.write(tmp_path / "ours")
    wsclean(tmp_path, "-predict", "-name", name, path)
    with editing(path) as table, editing(path / "SPECTRAL_WINDOW") as windows:
        theirs, data = table.getcol("MODEL_DATA")[:, 0, 0], table.getcol("DATA")[:, 0, 0]
        uvw = table.getcol("UVW").T * windows.getcell("CHAN_FREQ", 0)[0] / LIGHT
    ours = Fourier((64, 64), np.radians(0.5 / 3600)).predict(uvw, result.posterior.fitted)
    assert np.abs(theirs - ours).max() < 1e-3 * np.abs(ours).max()
    assert np.linalg.norm(theirs - data) < 0.1 * np.linalg.norm(data)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_channel_with_little_signal_converges(real_data, seed):
    options = {"channels": "2:3", "size": 64, "scale": "0.5arcsec", "samples": 2, "max_iterations": 50}
    assert image_visibilities(one(real_data, "sma-dmtau/*.fits"), seed=seed, threads=1, **options).converged
