import numpy as np
import pytest
from astropy.table import Table

from csi_imaging import InputError
from csi_imaging.io.text.source_list import read_source_list

EXPECTED = [[82.5, 150.25], [-0.5, 40.0]]
LISTS = [
    "# the ra and dec of my sources\n82.5 -0.5\n150.25 40",
    "Name|RAJ2000|DEJ2000\n |deg|deg\n---|---|---\nA;B|82.5|-0.5\nC #2|150.25|40\nTotal|232.75|39.5",
    "82.5,-0.5\n150.25,40.0",
    'name,ra,dec\n"two\nlines",82.5,-0.5\n"a ""quote"",\n# too",150.25,40',
    '# ra,"dec\n82.5,-0.5\n# in degrees"\n150.25,40',
    "# my sources\n82.5   -0.5  # the bright one\n\n150.25 40\n",
    'name,flux,Dec,RA\nGéminga,1,-0.5,82.5\n"A, B",2,40,150.25\n,,,\n',
    "Sources of May\nRA (deg);DEC (deg)\n82,5;-0,5\n150,25;40,0",
    "sep=;\n82,5;-0,5\n150,25;40,0",
    'ra,dec\n"82,5","-0,5"\n"150,25","40,0"',
    "82,5 -0,5\n150,25 40,0",
    "# RAJ2000 DEJ2000 flux\n05:30:00 -00:30:00 1\n10:01:00 +40:00:00 2",
    "3C 1\t05 30 00\t-00 30 00\n3C 2\t10h01m\t40d",
]


def degrees(path):
    places = read_source_list(path)
    return [places.ra.deg, places.dec.deg]


@pytest.mark.parametrize("text", LISTS)
@pytest.mark.parametrize(
    ("encoding", "ending"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")],
)
def test_lists_as_people_save_them(tmp_path, text, encoding, ending):
    (tmp_path / "list").write_bytes(text.replace("\n", ending).encode(encoding))
    np.testing.assert_allclose(degrees(tmp_path / "list"), EXPECTED)


def test_a_fits_table(tmp_path):
    Table(list(np.radians(EXPECTED)), names=["ra", "dec"], units=["rad", "rad"]).write(tmp_path / "list.fits")
    np.testing.assert_allclose(degrees(tmp_path / "list.fits"), EXPECTED)


def test_galactic_columns(tmp_path):
    (tmp_path / "list").write_text("GLON GLAT\n10 20")
    assert read_source_list(tmp_path / "list").b.deg == [20]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "1 82.5 -0.5",
        "82,5,-0,5",
        "ra,dec\n82,5,-0,5",
        "ra dec\n1 2\n3",
        "10 95",
        "RA (rad) DEC (rad)\n1 0.5",
        "1 2\nthree four",
        "\0\0\0\0",
    ],
)
def test_an_ambiguous_list_is_refused(tmp_path, text):
    (tmp_path / "list").write_text(text)
    with pytest.raises(InputError):
        read_source_list(tmp_path / "list")
