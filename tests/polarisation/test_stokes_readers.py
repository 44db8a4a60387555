"""Q, U and V as the files hold them."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from polarised_files import CIRCULAR, FRACTIONS, LINEAR, polarised_point
from radio_files import FLUX, ROWS, dirty, measurement_set, put, read, uvfits
from radio_helpers import arrays, kept

from csi_imaging import InputError, dirty_image
from csi_imaging.io.radio.stokes import read_stokes
from csi_imaging.parallel.workers import ONE_THREAD

WRITERS = {"a.ms": measurement_set, "a.uvfits": uvfits}


def written(folder, file, names):
    return WRITERS[file](folder / file, values=polarised_point(names), correlations=names)


def assert_source_is_found(path):
    images = dirty(path, stokes="IQUV").images
    found = {stokes: images[f"{stokes}-dirty"].data[8 - 2, 8 - 3] / FLUX for stokes in "QUV"}
    assert found == pytest.approx(FRACTIONS, abs=1e-4)


@pytest.mark.parametrize("names", [CIRCULAR, LINEAR])
@pytest.mark.parametrize("file", WRITERS)
def test_either_kind_of_feed_gives_the_source(tmp_path, file, names):
    assert_source_is_found(written(tmp_path, file, names))


def test_stokes_data_are_taken_as_they_are(tmp_path):
    values = polarised_point("IQUV")
    cards = {"CRVAL3": 1.0, "CDELT3": 1.0}
    assert_source_is_found(uvfits(tmp_path / "a.uvfits", cards=cards, values=values, correlations=CIRCULAR))


def test_correlations_are_found_by_type_in_any_order(tmp_path):
    path = written(tmp_path, "a.ms", LINEAR)
    put(path, DATA=polarised_point(("YX", "XX", "YY", "XY")))
    put(path / "POLARIZATION", CORR_TYPE=np.array([[11, 9, 12, 10]]))
    assert_source_is_found(path)


def test_each_parameter_has_the_weights_and_flags_of_its_correlations(tmp_path):
    path, flags = written(tmp_path, "a.ms", LINEAR), np.zeros((ROWS, 3, 4), bool)
    flags[:10, :, 1] = flags[20:25, :, 0] = True
    put(path, FLAG=flags, WEIGHT=np.tile([1.0, 2.0, 6.0, 3.0], (ROWS, 1)))
    for stokes, rows, weight in (("Q", ROWS - 5, 3.0), ("U", ROWS - 10, 6.0), ("V", ROWS - 10, 6.0)):
        weights = kept(read_stokes(read(path)[0], stokes, ONE_THREAD))[2]
        assert weights == pytest.approx(np.full(3 * rows, weight))


def test_data_without_cross_hands_are_refused(tmp_path):
    for file, write in WRITERS.items():
        with pytest.raises(InputError, match="holds only RR, LL, and polarisation needs the cross hands"):
            dirty(write(tmp_path / file), stokes="IQU")
    with pytest.raises(InputError, match="Stokes I alone"):
        dirty(arrays(np.eye(3) * 100, np.ones(3)), stokes="IQU")
    path = measurement_set(tmp_path / "b.ms", values=polarised_point(CIRCULAR), correlations=CIRCULAR)
    put(path, FLAG=np.tile([False, True, False, False], (ROWS, 3, 1)))
    with pytest.raises(InputError, match=r"no usable Stokes Q \(360 one hand unusable"):
        dirty(path, stokes="IQU")
    with pytest.raises(InputError, match="Give I, IQU or IQUV"):
        dirty(path, stokes="QU")


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
@pytest.mark.parametrize("names", [CIRCULAR, LINEAR])
def test_dirty_images_are_those_of_wsclean(tmp_path, names):
    path = written(tmp_path, "a.ms", names)
    flags = "-j 1 -size 64 64 -scale 2asec -weight natural -pol IQUV -name theirs"
    flags += " -use-wgridder -no-small-inversion"
    subprocess.run(["wsclean", *flags.split(), path], cwd=tmp_path, check=True, capture_output=True)
    dirty_image(path, size=64, scale="2arcsec", stokes="IQUV", w_term="on").write(tmp_path / "ours")
    for stokes in "QUV":
        ours, theirs = (fits.open(tmp_path / f"{name}-{stokes}-dirty.fits")[0] for name in ("ours", "theirs"))
        print(stokes, abs(ours.data - theirs.data).max() / abs(theirs.data).max())
        assert abs(ours.data - theirs.data).max() < 1e-3 * abs(theirs.data).max()
        assert ours.header["CRVAL4"] == theirs.header["CRVAL4"]


def test_the_knot_of_3c111_has_the_observers_sign(real_data):
    path = real_data / "radio/vlba-3c111-43ghz/3C111_Q_2014_05_08.uvf"
    images = dirty_image(path, size=128, scale="0.02mas", stokes="IQU").images
    assert images["U-dirty"].data[64 + 29, 64 - 49] == pytest.approx(0.031, abs=0.001)
