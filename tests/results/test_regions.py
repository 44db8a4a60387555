"""Region files, on a sky of one jansky a square arcsecond unless a test draws its own."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, SkyCoord
from made_up import flat, result

from csi_imaging import InputError, measure

GRID = flat((100, 100))
CENTRE = SkyCoord(150, 40, unit="deg")
CIAO = "# Region file format: CIAO version 1.0\n"
AT = "10:00:00.0,+40:00:00.0"


@pytest.fixture
def measured(tmp_path):
    def measured(text, sky=None, encoding="utf-8"):
        (tmp_path / "r.reg").write_bytes(text.encode(encoding))
        return measure(result(GRID, np.ones(GRID.shape) if sky is None else sky), region=tmp_path / "r.reg")

    return measured


def spot_at(place):
    sky = np.zeros(GRID.shape)
    sky.flat[GRID.locate(place)] = 1
    return sky


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ('fk5\ncircle(10:00:00,+40:00:00,30")\n# text(150,40) text={é}', np.pi * 900),
        ('icrs; circle(150,40,30")\n-box(150,40,21",11",0)', np.pi * 900 - 231),
        ('icrs\nbox(150,40,21",11",0) # include=0\ncircle(150,40,30")', np.pi * 900 - 231),
        ('icrs\ncircle(150,40,30")\ncircle(150,40,20")', np.pi * 900),
        ("J2000; CIRCLE 150d 40d 0.5' # text={no background; really} tag={background}", np.pi * 900),
        ('icrs\nannulus(150,40,20",40")', np.pi * 1200),
        ('icrs\nannulus(150,40,0",20",40")', np.pi * 1600),
        ('icrs\nannulus(150,40,0,40",n=4)', np.pi * 1600),
        ('fk5\nellipse(150,40,40",20",30)', np.pi * 800),
        ('fk5\nellipse(150,40,20",10",40",20",30)', np.pi * 600),
        ('fk5\nbox(150,40,21",11",41",31",0)', 41 * 31 - 231),
        ('fk5\npanda(150,40,20,110,2,0",40",3)', np.pi * 400),
        ('fk5\npanda(150,40,300,60,1,20",40",1)', np.pi * 400),
        ('fk5\npanda(150,40,0,360,4,20",40",1)', np.pi * 1200),
        ('fk5\nepanda(150,40,0,180,1,20",10",40",20",1,30)', np.pi * 300),
        ('fk5\nbpanda(150,40,0,180,1,0",0",60",40",1,30)', 1200),
        ('icrs\n# composite(150,40,0) || composite=1\ncircle(150,40,30") ||\npoint(150,40)', np.pi * 900),
        ("icrs\npolygon(150.0001,40.0001,150.0101,40.0001,150.0001,40.0101)", 648 * np.cos(np.radians(40))),
        ("image\nbox(20,30,11,5,0)", 55),
        (f"{CIAO}circle({AT},0.5')", np.pi * 900),
        ("circle(150d,40d,0.5')", np.pi * 900),
        (f"{CIAO}rotbox({AT},0.5',1',30)", 1800),
        (f"{CIAO}annulus({AT},0',0.5')", np.pi * 900),
        (f"{CIAO}pie({AT},0.25',0.5',10,130)", np.pi * 225),
        (f"{CIAO}circle({AT},0.5')*sector({AT},10,130)", np.pi * 300),
        (f"{CIAO}circle({AT},0.5')-circle({AT},0.25')", np.pi * 675),
        (f"{CIAO}circle({AT},0.5')\n-circle({AT},0.25')", np.pi * 675),
        (f"{CIAO}cir({AT},0.5')&!cir({AT},0.25')", np.pi * 675),
        ("#CRTFv0\ncircle[[150deg, 40deg], 30arcsec], coord=ICRS", np.pi * 900),
    ],
)
def test_regions_have_their_areas(measured, text, area):
    assert measured(text).flux == pytest.approx(area, rel=0.025)


def test_sectors_and_rings_share_no_pixel_and_miss_none(measured):
    parts = [f"image\npanda(51,51,{a},{a + 90},1,{r},{r + 5},1)" for a in range(0, 360, 90) for r in (0, 5)]
    assert sum(measured(text).flux for text in parts) == measured("image\ncircle(51,51,10)").flux


@pytest.mark.parametrize("system", ["icrs", "fk4", "galactic", "ecliptic"])
@pytest.mark.parametrize(
    "shape", ['box({},70",6",30)', 'ellipse({},40",4",30)', 'panda({},20,40,1,0",40",1)']
)
def test_an_angle_turns_from_west_to_north_in_the_regions_own_frame(measured, system, shape):
    centre = CENTRE.transform_to({"fk4": FK4(), "ecliptic": "barycentricmeanecliptic"}.get(system, system))
    text = f"{system}\n" + shape.format(f"{centre.spherical.lon.deg},{centre.spherical.lat.deg}")
    along, mirrored = (centre.directional_offset_by(a * u.deg, 28 * u.arcsec) for a in (-60, 60))
    assert [measured(text, spot_at(place)).flux for place in (along, mirrored)] == [1, 0]


@pytest.mark.parametrize(
    "background",
    [
        'annulus(150,40,20",40") # background',
        'circle(150,40,40") # color=red background dash=1',
        'circle(150,40.008,9") # source=0\nbox(150,39.992,9",9",0) # background',
    ],
)
def test_a_background_is_subtracted_by_area_with_its_error(measured, background):
    found = measured(f'fk5\ncircle(150,40,10")\n{background}', 2 + 500 * spot_at(CENTRE))
    assert (found.flux, found.background) == pytest.approx((500, 2 * found.pixels))
    assert found.flux_std == pytest.approx(50)  # The level's error is common to both, and cancels.


def test_a_source_is_cut_out_of_a_background(measured):
    sky = 2 + 500 * spot_at(SkyCoord(150, 40.008, unit="deg"))
    text = 'fk5\ncircle(150,40,10")\nannulus(150,40,20",40") # background\n-circle(150,40.008,3")'
    found = measured(text, sky)
    assert found.flux == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("cp1252", "\n")])
def test_region_files_in_other_encodings(measured, encoding, ending):
    assert measured(ending.join(["# é", "image", "box(20,30,11,5,0)"]), encoding=encoding).flux == 55


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no region"),
        ("hello", "Line 1"),
        ("circle(1,2,3)", "physical"),
        ("physical\ncircle(1,2,3)", "physical"),
        ('icrs\ncircle(150,40,9")\ncircel(150,40,20")', "Line 3.*circel"),
        ("icrs\ncircle(150,x,1)", "Line 2"),
        ('icrs\ncircle(15,4,9")', "no pixel"),
        ('icrs\ncircle(150,40,9")\ncircle(150,40,5") # background', "outside the source"),
    ],
)
def test_a_region_that_cannot_be_read_whole_is_refused(measured, text, cause):
    with pytest.raises(InputError, match=cause):
        measured(text)
