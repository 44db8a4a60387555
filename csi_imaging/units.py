"""Units as people type them and as headers state them."""

import re
import warnings

from astropy import units as u

# Any letter case of these has one sensible reading. MJY and MS have two, and are left unread.
_ANY_CASE = "eV keV MeV GeV TeV PeV Hz kHz MHz GHz THz Jy uJy K mm cm m km s ks sr beam mas uas"
_ALIASES = {
    "deg": "degs degree degrees",
    "rad": "radian radians",
    "arcmin": "amin arcmins arcminute arcminutes",
    "arcsec": "asec arcsecs arcsecond arcseconds",
    "mas": "masec marcsec milliarcsec milliarcsecond milliarcseconds",
    "uas": "µas μas muas microarcsec microarcsecond microarcseconds",
    "s": "sec secs second seconds",
    "ks": "ksec ksecs kilosecond kiloseconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "m": "meter meters metre metres",
    "sr": "ster steradian steradians",
    "K": "kelvin",
    "Jy": "jansky janskys",
    "ct": "count counts cts cnt cnts",
    "ph": "photon photons",
    "pix": "pixel pixels px",
}
_SPELLINGS = {name.lower(): name for name in _ANY_CASE.split()} | {
    alias: name for name, aliases in _ALIASES.items() for alias in (name.lower(), *aliases.split())
}
_EXACT = {"meV": "meV", "mHz": "mHz", "Mm": "Mm", "Msec": "Ms", "msec": "ms"}
_SIGNS = {'"': "arcsec", "″": "arcsec", "''": "arcsec", "'": "arcmin", "′": "arcmin", "°": "deg"}
_WORD = re.compile(r"[A-Za-zµμ]+")
_REMARK = re.compile(r"\s+\([A-Za-z][A-Za-z ,]{3,}\)$")


def unit_of(stated: object) -> u.UnitBase | None:
    """None for a blank, or for what is not known as a unit."""
    text = _REMARK.sub("", stated.strip()).strip("[]") if isinstance(stated, str) else ""
    text = _WORD.sub(lambda word: _EXACT.get(word[0]) or _SPELLINGS.get(word[0].lower(), word[0]), text)
    if not (_WORD.search(text) or text in _SIGNS) or text.upper() in ("N/A", "NAN", "INF"):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # astropy frowns on two slashes
            return u.Unit(_SIGNS.get(text) or re.sub(r"(?<=2)s\b", " s", text))
    except (ValueError, TypeError, ArithmeticError):
        return None


def names_a_unit(text: str) -> bool:
    """True for 'K_CMB', which astropy does not know, and false for XMM-Newton's 'Primary Array'."""
    return text.strip().upper() != "N/A" and any(map(unit_of, [text, *_WORD.findall(text)]))


def is_rate(text: str) -> bool:
    return re.search(r"(/|\bper)\s*k?s(ec(ond)?)?\b|\bk?s(ec)?(\*\*|\^)?\(?-1", text, re.I) is not None


def without(unit: u.UnitBase, *dropped: u.UnitBase) -> u.UnitBase:
    """With these factors left out, whatever their powers."""
    kept = [(base, power) for base, power in zip(unit.bases, unit.powers, strict=True) if base not in dropped]
    return u.CompositeUnit(unit.scale, [base for base, _ in kept], [power for _, power in kept])
