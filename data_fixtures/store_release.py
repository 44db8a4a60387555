"""Stores what the installed release writes, so that every later one can be tested to open it.

Run it once for each release. It writes releases/VERSION.tar.xz: a recipe with its finished outputs,
and under stopped/ the checkpoint of each reconstruction after its third iteration.
"""

import json
import signal
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from csi_imaging import __version__

RECIPE = """\
format_version = 1

[defaults]
samples = 4
seed = 1

[[target]]
command = "simulate radio"
output = "vis"
format = "uvfits"
size = 32
scale = "1arcsec"
antennas = 10
times = 10
channels = 2
dynamic-range = 100

[[target]]
command = "simulate photons"
output = "events"
size = 24
scale = "0.02deg"
psf = "0.06deg"

[[target]]
command = "simulate map"
output = "healpix"
nside = 4
beam = "20deg"

[[target]]
command = "radio"
inputs = ["vis/obs.uvfits"]
output = "radio"
size = 32
scale = "1arcsec"

[[target]]
command = "radio"
inputs = ["vis/obs.uvfits"]
output = "cube"
size = 32
scale = "1arcsec"
channels-out = 2

[[target]]
command = "photons"
inputs = ["events/events.fits"]
output = "photons"
exposure = "events/exposure.fits"
background = "events/background.fits"
psf = "0.06deg"

[[target]]
command = "map"
inputs = ["healpix/map.fits"]
output = "map"
noise = 0.5
beam = "20deg"

[[target]]
command = "compare"
inputs = ["radio"]
truth = "vis/truth.fits"

[[target]]
command = "simulate radio"
output = "full"
format = "uvfits"
size = 32
scale = "1arcsec"
antennas = 12
times = 10
channels = 2
band = 0.5
index = -1.0
points = 1
gain-phase = 15
polarised = 0.15
dynamic-range = 300

[[target]]
command = "radio"
inputs = ["full/obs.uvfits"]
output = "parts"
size = 32
scale = "1arcsec"
stokes = "IQU"
spectral-index = "on"
selfcal = "phase"
"""
CIRCLES = {"radio": "8arcsec", "cube": "8arcsec", "photons": "0.1deg", "map": "40deg", "parts": "8arcsec"}
STOPPING = """
import os, signal, sys
from csi_imaging.cli import display, main
thirds = []
def status(step):
    thirds.extend([step] * (step.iteration == 3))
    if len(thirds) == 1 + ("--selfcal" in sys.argv):  # The fit begins again with gains.
        os.kill(os.getpid(), signal.SIGTERM)
    return ""
display._status = status
main()
"""


def _program(folder: Path, *words: str) -> str:
    command = [sys.executable, "-m", "csi_imaging", *words]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def _record(folder: Path, name: str) -> dict[str, object]:
    """Stops a second run of this name, and gives the words of that run and a measurement of the first."""
    words = json.loads((folder / f"{name}-summary.json").read_text())["command"].split()[1:]
    stopped = subprocess.run([sys.executable, "-c", STOPPING, *words, "-o", f"stopped/{name}"], cwd=folder)
    assert stopped.returncode == 128 + signal.SIGTERM
    circle = f"150,40,{CIRCLES[name]}"
    measured = json.loads(_program(folder, "measure", name, "--circle", circle, "--json"))
    return {"words": words, "circle": circle, "measured": measured}


def _anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo:
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "recipe.toml").write_text(RECIPE)
        _program(folder, "run", "recipe.toml")
        runs = {name: _record(folder, name) for name in CIRCLES}
        for picture in (path for path in folder.iterdir() if path.suffix in (".png", ".html", ".pdf")):
            picture.write_bytes(b"")  # No command reads them, and they would be most of the archive.
        # Inputs are known by their times, to the nanosecond, which an archive does not keep.
        times = {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in folder.rglob("*")}
        (folder / "index.json").write_text(json.dumps({"runs": runs, "times": times}, indent=1))
        archive = Path(__file__).parent / "releases" / f"{__version__}.tar.xz"
        archive.parent.mkdir(exist_ok=True)
        with tarfile.open(archive, "x:xz") as file:
            file.add(folder, ".", filter=_anonymous)


if __name__ == "__main__":
    main()
