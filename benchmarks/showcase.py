"""Images four real observations, and draws the README's picture from the results.

python benchmarks/showcase.py DATA RESULTS

DATA is the folder of public observations that CSI_IMAGING_TEST_DATA names. A finished run in RESULTS is kept.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from scipy.ndimage import gaussian_filter

from csi_imaging.arrays import Array

INK, MARK = "white", "#6ff0e0"
CLEAR = 15  # degrees: the largest error of an electric vector that is drawn


def commands(data: Path) -> dict[str, list[object]]:
    eht = data / "radio/eht-m87-2017/SR1_M87_2017_101"
    fermi, chandra = data / "photon/fermi-3fhl-gc/fermi-3fhl-gc", data / "photon/chandra-gc/chandra"
    return {
        "ring": ["radio", *(f"{eht}_{band}_hops_netcal_StokesI.uvfits" for band in ("lo", "hi"))],
        "jet": [
            *("radio", data / "radio/vlba-3c111-43ghz/3C111_Q_2014_05_08.uvf"),
            *("--stokes", "IQU", "--size", 192, "--scale", "0.06mas"),
        ],
        "index": [
            *("photons", f"{fermi}-counts-cube.fits.gz"),
            *(f"--{name}={fermi}-{name}-cube.fits.gz" for name in ("exposure", "background", "psf")),
        ],
        "catalogue": [
            *("photons", f"{chandra}-counts-obs-id-4683.fits.gz"),
            *("--psf", f"{chandra}-psf-obs-id-4683.fits.gz"),
        ],
    }


class Panel:
    """One run's images, on axes that count pixels."""

    def __init__(self, axes: Axes, name: Path) -> None:
        self.axes, self.name = axes, name
        self.wcs = WCS(fits.getheader(f"{name}-model.fits"), fix=False).celestial
        self.arcsec = 3600 * abs(self.wcs.wcs.cdelt[1])
        axes.set(xticks=[], yticks=[], facecolor="black")

    def image(self, part: str) -> Array:
        return fits.getdata(f"{self.name}-{part}.fits").squeeze().astype(float)

    def show(self, pixels: Array, label: str, cmap: str = "inferno", **style: object) -> None:
        shown = self.axes.imshow(pixels, origin="lower", cmap=cmap, interpolation="bilinear", **style)
        bar = self.axes.inset_axes((0, -0.055, 1, 0.035))
        self.axes.figure.colorbar(shown, cax=bar, orientation="horizontal", label=label)

    def frame(self, title: str, remark: str, centre: Array, width: float, bar: tuple[float, str]) -> None:
        """`centre` is (x, y) and `width` a number of pixels. `bar` is a length in arcsec, with its label."""
        axes, (x, y) = self.axes, centre
        axes.set(xlim=(x - width / 2, x + width / 2), ylim=(y - width / 2, y + width / 2))
        axes.set_title(title, loc="left", fontweight="bold")
        place = {"transform": axes.transAxes, "color": INK}
        axes.text(0.03, 0.97, remark, va="top", **place)
        axes.plot([0.04, 0.04 + bar[0] / self.arcsec / width], [0.04, 0.04], linewidth=2.5, **place)
        axes.text(0.04, 0.06, bar[1], **place)


def ring(panel: Panel) -> None:
    sky = panel.image("model")
    panel.show(1e3 * sky, "mJy/pixel", "afmhot", vmin=0)
    middle = np.array(sky.shape) // 2
    panel.frame("M87*, EHT", "Self-calibrated in the same run", middle, 0.8 * len(sky), (40e-6, "40 µas"))


def jet(panel: Panel) -> None:
    sky = 1e3 * panel.image("model")
    panel.show(sky.clip(0.02), "mJy/pixel", norm=LogNorm(0.02))
    clear = panel.image("angle-std") < CLEAR
    y, x = np.nonzero(clear & (np.indices(sky.shape) % 2 == 0).all(axis=0))
    angle = np.radians(panel.image("angle")[y, x])
    east, north = -0.9 * np.sin(angle), 0.9 * np.cos(angle)
    panel.axes.plot([x - east, x + east], [y - north, y + north], color=MARK, linewidth=1)
    middle = np.array(sky.shape) // 2 + np.array([-20, 10])
    panel.frame("3C 111, VLBA at 43 GHz", "Lines: electric vectors", middle, 70, (1e-3, "1 mas"))


def index(panel: Panel) -> None:
    """NAME-alpha.fits is blank under 3σ a beam, which would hide most of the two remnants."""
    sky, alpha = panel.image("model"), fits.getdata(f"{panel.name}-samples.fits", "ALPHA")
    smooth = gaussian_filter(sky, 1.2)
    photon_index = -gaussian_filter(sky * alpha, 1.2) / smooth
    opacity = (np.log(smooth / np.quantile(smooth, 0.95)) / np.log(20)).clip(0, 1)
    panel.show(photon_index, "Photon index", "turbo", vmin=1.6, vmax=4.2, alpha=opacity)
    for label, place in (
        ("W30", (8.4, 0.7)),
        ("W28", (6.2, 0.7)),
        ("Pulsar", (7.4, -3)),
        ("Centre", (0.3, 0.7)),
    ):
        panel.axes.text(*panel.wcs.world_to_pixel_values(*place), label, color=INK, ha="center", size="small")
    middle = panel.wcs.world_to_pixel_values(4.3, 0)
    remark = "Faint emission fades to black"
    panel.frame("Inner Galaxy, Fermi-LAT", remark, np.array(middle), 210, (7200, "2°"))


def catalogue(panel: Panel) -> None:
    sky = panel.image("model")
    panel.show(sky, "Counts/pixel", norm=LogNorm(0.03, 20))
    for row in Table.read(f"{panel.name}-sources.fits"):
        place = panel.wcs.world_to_pixel_values(row["RA"], row["DEC"])
        sides = (max(2 * 3600 * row[name] / panel.arcsec, 9) for name in ("MINOR", "MAJOR"))
        angle = np.nan_to_num(row["ANGLE"])
        panel.axes.add_patch(Ellipse(place, *sides, angle=angle, fill=False, color=MARK, linewidth=0.8))
    middle = np.array(sky.shape) / 2 - 0.5
    panel.frame("Sgr A*, Chandra", "Catalogue", middle, len(sky), (10, "10″"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--picture", type=Path, default=Path("docs/observations.png"))
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    flags = ["--resume", "--no-plots", *(["--threads", options.threads] if options.threads else [])]
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    for axes, draw in zip(figure.subplots(1, 4), (ring, jet, index, catalogue), strict=True):
        name = options.results / draw.__name__
        words = [*commands(options.data)[name.name], "-o", name, *flags]
        subprocess.run([sys.executable, "-m", "csi_imaging", *map(str, words)], check=True)
        draw(Panel(axes, name))
    figure.savefig(options.picture, dpi=110, bbox_inches="tight", metadata={"Software": None})


if __name__ == "__main__":
    main()
