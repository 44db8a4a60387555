"""Small files of one point source, to be made awkward. Their values are direct sums."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from radio_helpers import LIGHT, editing

from csi_imaging import dirty_image
from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.correlator import Correlated
from csi_imaging.data.radio.visibilities import Field, Telescope
from csi_imaging.io.radio.ms.writer import write_measurement_set
from csi_imaging.io.radio.observations import read_observation
from csi_imaging.io.radio.uvfits.writer import write_uvfits
from csi_imaging.journal import recording
from csi_imaging.workflows.radio.options import selection_of

ARCSEC = np.radians(1 / 3600)
CENTRE = Direction(np.radians(75.0), np.radians(-50.0))
FREQUENCIES = 3e9 + 1e7 * np.arange(3)
FLUX, EAST, NORTH = 3.0, 12 * ARCSEC, -8 * ARCSEC
START, STEP = 59_000.25 * 86_400, 600.0
FIRST, SECOND = (np.tile(ends, 8) for ends in np.triu_indices(6, 1))
ROWS = len(FIRST)
TIMES = START + STEP * (np.arange(ROWS) // 15)
UVW = np.random.default_rng(5).uniform(-1, 1, (ROWS, 3)) * [900, 900, 20]
SHAPE = (ROWS, 3, 2)
LATE = np.arange(ROWS) >= ROWS // 2


def point(frequencies=FREQUENCIES, east=EAST, north=NORTH, uvw=UVW):
    path = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    return FLUX * np.exp(2j * np.pi / LIGHT * path[:, None, None] * frequencies[:, None]) * [0.9, 1.1]


def correlated(telescope="VLA", fields=1, **changes):
    data = Correlated(
        telescope=Telescope(telescope, 25.0),
        positions=np.array([5e6, 2e6, -3.3e6]) + UVW[:6],
        fields=tuple(Field(n, f"f{n}", CENTRE, CENTRE) for n in range(fields)),
        frequencies=FREQUENCIES,
        channel_width=1e7,
        interval=STEP,
        times=TIMES,
        first=FIRST,
        second=SECOND,
        field_ids=np.arange(ROWS) * fields // ROWS,
        uvw=UVW,
        values=point(),
        weight=50.0,
    )
    return replace(data, **changes)


def measurement_set(path, **changes):
    pytest.importorskip("casacore.tables")
    write_measurement_set(path, correlated(**changes))
    return path


def put(path, **columns):
    with editing(path) as table:
        for name, values in columns.items():
            table.putcol(name, values)


def free_column(path, name, cells, manager="StandardStMan"):
    """In place of any column of that name. `cells` maps rows to values, and leaves the others undefined."""
    tables = pytest.importorskip("casacore.tables")
    kind = "complex" if "DATA" in name else "boolean" if name == "FLAG" else "float"
    with editing(path) as table:
        if name in table.colnames():
            table.removecols(name)
        layout = tables.makearrcoldesc(name, 0, ndim=2 - (name in ("WEIGHT", "SIGMA")), valuetype=kind)
        table.addcols(
            layout, {"TYPE": manager, "NAME": f"own {name}", "SPEC": {"DEFAULTTILESHAPE": [2, 3, 8]}}
        )
        for row, cell in cells.items():
            table.putcell(name, row, cell)


def cells_of(values, rows=True):
    return {int(row): values[row] for row in np.flatnonzero(np.broadcast_to(rows, ROWS))}


def second_window(path, rows=LATE):
    """These rows get a window and a set of correlations of their own, as copies of the first."""
    for name in ("SPECTRAL_WINDOW", "POLARIZATION", "DATA_DESCRIPTION"):
        with editing(path / name) as table:
            table.copyrows(table)
    put(path / "DATA_DESCRIPTION", SPECTRAL_WINDOW_ID=[0, 1], POLARIZATION_ID=[0, 1])
    put(path, DATA_DESC_ID=rows.astype(int))


def aips_table(kind, version=1, cards=(), **columns):
    """Each column is (format, values). Underscores in its name stand for spaces."""
    made = [
        fits.Column(name.replace("_", " "), form, array=np.array(v)) for name, (form, v) in columns.items()
    ]
    table = fits.BinTableHDU.from_columns(made, name=f"AIPS {kind}", ver=version)
    table.header.update(cards)
    return table


def uvfits(path, tables=(), cards=(), ifs=1, **changes):
    """Further IFs repeat the first one's values. A table replaces the plain one of its name and version."""
    write_uvfits(plain := path.with_suffix(".plain"), correlated(**changes))
    with fits.open(plain) as hdus:
        groups, names = hdus[0].data, hdus[0].data.parnames
        data = fits.GroupData(
            groups.data.repeat(ifs, axis=3),
            parnames=names,
            pardata=[groups.par(n) for n in names],
            bitpix=-64,
        )
        primary = fits.GroupsHDU(data, hdus[0].header)
        primary.header.update(cards)
        given = {(table.name, table.ver) for table in tables}
        kept = [table for table in hdus[1:] if (table.name, table.ver) not in given]
        fits.HDUList([primary, *kept, *tables]).writeto(path)
    return path


def read(path, **options):
    """The observation, and all that was said about it."""
    with recording() as journal:
        observation = read_observation(path, selection_of(options))
    return observation, " ".join([*journal.notes, *(f"Warning: {text}" for text in journal.warnings)])


def only_field(path, **options):
    ((field, _),) = read(path, **options)[0].survey.fields
    return field


def dirty(path, **options):
    return dirty_image(path, **{"size": 16, "scale": "4arcsec", "threads": 1} | options)


def flux_at_source(path, **options):
    return dirty(path, **options).images["dirty"].data[8 - 2, 8 - 3]
