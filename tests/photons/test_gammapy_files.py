"""GADF responses and gammapy's datasets, in the forms that their writers give them."""

import numpy as np
import pytest
from astropy.io import fits
from photon_files import assembled, observed, table, tangent, uniform_events, write

from csi_imaging import InputError
from csi_imaging.workflows.photons.sources import read_source

GRID = {"center": "83,22", "size": 32, "scale": "0.1deg", "energy": "1GeV:10GeV"}
POINTED = {"RA_PNT": 83.0, "DEC_PNT": 22.0, "LIVETIME": 100.0, "OBS_ID": 7}


def axis(name, edges, unit):
    return {f"{name}_LO": ([edges[:-1]], unit), f"{name}_HI": ([edges[1:]], unit)}


OFFSETS = axis("THETA", np.linspace(0, 6, 4), "deg")


def area(square_metres=1.0, energy="ENERG", name="EFFECTIVE AREA", **cards):
    axes = axis(energy, np.geomspace(0.1, 100, 7), "GeV") | OFFSETS
    return table(name, cards, **axes, EFFAREA=(np.full((1, 3, 6), square_metres), "m2"))


def psf(energy="ENERG"):
    axes = axis(energy, np.geomspace(0.1, 100, 7), "GeV") | OFFSETS
    return table("PSF", **axes, SIGMA=(np.full((1, 3, 6), 0.2), "deg"), GAMMA=np.full((1, 3, 6), 3.0))


def exposure_of(events, **options):
    assembly = assembled(events, **GRID, **options)
    return (assembly.observations[0].exposure / assembly.grid.solid_angles())[16, 16]


@pytest.fixture
def events(tmp_path):
    return write(tmp_path / "events.fits", uniform_events(cards=POINTED))


def test_true_energies_may_be_called_etrue(tmp_path):
    runs = [
        observed(write(tmp_path / name, uniform_events(cards=POINTED), area(1.0, name), psf(name)), **GRID)
        for name in ("ENERG", "ETRUE")
    ]
    assert np.array_equal(runs[0].exposure, runs[1].exposure)
    assert np.array_equal(runs[0].psf.kernel, runs[1].psf.kernel)


@pytest.mark.parametrize("flag", ["irf", "exposure"])
def test_responses_in_a_file_of_their_own(tmp_path, events, flag):
    responses = write(tmp_path / "irf.fits", area(9.0, HDUCLAS3="POINT-LIKE"), area(2.0), psf())
    assert exposure_of(events, **{flag: responses}) == pytest.approx(2e6)
    assert observed(events, **GRID, **{flag: responses}).psf.kernel.max() < 0.05


def test_each_response_in_its_own_file(tmp_path, events):
    given = {"exposure": write(tmp_path / "a.fits", area(3.0)), "psf": write(tmp_path / "p.fits", psf())}
    assert exposure_of(events, **given) == pytest.approx(3e6)
    assert observed(events, **GRID, **given).psf.kernel.max() < 0.05
    with pytest.raises(InputError, match="no effective area"):
        assembled(events, psf=given["psf"])
    with pytest.raises(InputError, match="--irf"):
        assembled(given["exposure"])


def test_an_hdu_index_leads_to_each_runs_responses(tmp_path, events):
    (tmp_path / "caldb").mkdir()
    write(tmp_path / "caldb/irf.fits", area(4.0, name="NORTH"), area(5.0, name="SOUTH"))
    rows = [(7, "aeff", "caldb", "irf.fits", "SOUTH"), (8, "aeff", "caldb", "irf.fits", "NORTH")]
    index = fits.BinTableHDU(np.rec.fromrecords(rows, names="OBS_ID,HDU_TYPE,FILE_DIR,FILE_NAME,HDU_NAME"))
    assert exposure_of(events, irf=write(tmp_path / "hdu-index.fits", index)) == pytest.approx(5e6)


@pytest.mark.parametrize("lengths", [(6, 6, 6), (6, 5, 6), (6, 6, 5), (4, 6, 6), (4, 5, 6)])
@pytest.mark.parametrize("energy_is_fastest", [True, False])
def test_a_backgrounds_axes_are_told_apart_at_any_lengths(tmp_path, lengths, energy_is_fastest):
    """The format has energy as the fastest axis, then x. H.E.S.S. stores the reverse."""
    energy, x, y = np.indices(lengths)
    rates = 10.0**-energy * (9 + x) * (20 - y)
    axes = axis("ENERG", np.geomspace(0.1, 100, lengths[0] + 1), "GeV")
    for name, length in zip(("DETX", "DETY"), lengths[1:], strict=True):
        axes |= axis(name, np.linspace(-3, 3, length + 1), "deg")
    stored = rates.T if energy_is_fastest else rates
    background = table("BKG", {"FOVALIGN": "RADEC"}, **axes, BKG=(stored[None], "keV-1 s-1 sr-1"))
    run = read_source(write(tmp_path / "run.fits", uniform_events(cards=POINTED), area(), background))
    assert run.responses.background.rates == pytest.approx(rates.transpose(0, 2, 1))


def dataset(path, safe):
    """Planes from 1 to 16 TeV, with 8, 4, 2 and 1 counts a pixel, a tenth of them background."""
    edges, hdus = 2.0 ** np.arange(5), []
    counts = np.array([8, 4, 2, 1.0])[:, None, None] * np.ones((32, 32))
    parts = {"COUNTS": counts, "EXPOSURE": 1e6 + 0 * counts, "BACKGROUND": counts / 10, "MASK_SAFE": 1 * safe}
    for name, planes in parts.items():
        hdus.append(fits.ImageHDU(planes, tangent().to_header(), name=name))
        hdus[-1].header.update(BANDSHDU=f"{name}_BANDS", BUNIT="m2 s" if name == "EXPOSURE" else "")
        hdus.append(table(f"{name}_BANDS", E_MIN=(edges[:-1], "TeV"), E_MAX=(edges[1:], "TeV")))
    return write(path, *hdus)


@pytest.mark.parametrize(
    ("planes", "energy", "counts", "band"),
    [
        ([0, 0, 1, 1], "4TeV:", 3, (4, 16)),
        ([0, 0, 1, 1], None, 3, (4, 16)),
        ([0, 1, 1, 0], "1TeV:4TeV", 4, (2, 4)),
        ([1, 0, 1, 1], None, 11, (1, 16)),
    ],
)
def test_a_safe_mask_that_blanks_whole_planes(tmp_path, planes, energy, counts, band):
    safe = np.array(planes)[:, None, None] * np.ones((32, 32), int)
    assembly = assembled(dataset(tmp_path / "d.fits", safe), energy=energy)
    [run] = assembly.observations
    assert (assembly.band.low / 1e9, assembly.band.high / 1e9) == pytest.approx(band)
    assert (run.counts[run.used].sum(), run.background.mean()) == pytest.approx((counts * 1024, counts / 10))


def test_a_threshold_that_varies_over_the_field_takes_exposure_with_the_counts(tmp_path):
    safe = np.ones((4, 32, 32), int)
    safe[0, :, 16:], safe[:, 0] = 0, 0
    assembly = assembled(dataset(tmp_path / "d.fits", safe))
    [run] = assembly.observations
    assert np.array_equal(run.used, safe[-1])
    assert (run.counts[9, 9], run.counts[9, 22]) == (15, 7)
    assert run.exposure[9, [9, 22]] / assembly.grid.solid_angles()[9, 9] == pytest.approx([1e10, 7e10 / 15])
    with pytest.raises(InputError, match="keeps only 2TeV:"):
        assembled(dataset(tmp_path / "e.fits", safe * (np.arange(4) > 0)[:, None, None]), energy=":2TeV")
