"""Recipes: TOML files that list commands and their options."""

import difflib
import json
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csi_imaging.errors import InputError
from csi_imaging.io.text.encoding import UNREADABLE, read_text

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Recipe:
    """Keys are spelled with dashes, as flags are."""

    defaults: dict[str, Any]
    targets: list[dict[str, Any]]


def refuse_unknown(words: Iterable[str], known: Iterable[str], kind: str, where: str) -> None:
    known = sorted(known)
    for word in words:
        if word not in known:
            close = difflib.get_close_matches(word.lower(), known, n=1)
            cure = (
                f"Write {close[0]!r}, if that is what you mean" if close else f"Use one of {', '.join(known)}"
            )
            raise InputError(f"Unknown {kind} {word!r} in {where}", cure)


def _dashed(table: dict[str, Any], path: Path) -> dict[str, Any]:
    dashed = {key.replace("_", "-"): value for key, value in table.items()}
    if len(dashed) < len(table):
        raise InputError(f"{path} gives a key twice, once with - and once with _", "Remove one of them")
    return dashed


def read_recipe(path: Path) -> Recipe:
    try:
        document = _dashed(tomllib.loads(read_text(path, "a recipe in TOML")), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}", 'Put text in straight quotes, as in scale = "0.05arcsec"'
        ) from error
    if UNREADABLE in json.dumps(document, ensure_ascii=False, default=str):
        raise InputError(f"{path} has letters in an unknown code page", "Save it as UTF-8")
    refuse_unknown(document, ("format-version", "defaults", "target"), "key", str(path))
    if (version := str(document.get("format-version", FORMAT_VERSION))) != str(FORMAT_VERSION):
        raise InputError(
            f"{path} is in format {version}, and this csi-imaging reads format {FORMAT_VERSION}",
            "Upgrade csi-imaging, or correct format_version",
        )
    defaults, targets = document.get("defaults", {}), document.get("target")
    tables = isinstance(targets, list) and all(isinstance(table, dict) for table in [defaults, *targets])
    if not targets or not tables:
        raise InputError(
            f"{path} lists no targets", "Start each with [[target]], and shared keys with [defaults]"
        )
    return Recipe(_dashed(defaults, path), [_dashed(target, path) for target in targets])
