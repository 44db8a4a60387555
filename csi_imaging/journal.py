"""What a run reads, chooses and worries about, said as it goes and kept for its summary.

Remarks go to the ``csi_imaging`` logger, which is silent unless the caller listens.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

logger = logging.getLogger("csi_imaging")
logger.addHandler(logging.NullHandler())


@dataclass
class Journal:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


_open_journals: ContextVar[tuple[Journal, ...]] = ContextVar("journals", default=())
_is_held: ContextVar[bool] = ContextVar("held", default=False)


@contextmanager
def held_back() -> Iterator[Journal]:
    """For a step that is done twice: its remarks are not made, but kept for `repeat`."""
    journal = Journal()
    journals, held = _open_journals.set((journal,)), _is_held.set(True)
    try:
        yield journal
    finally:
        _open_journals.reset(journals)
        _is_held.reset(held)


@contextmanager
def recording() -> Iterator[Journal]:
    """Keeps the remarks that this thread makes inside the block."""
    journal = Journal()
    token = _open_journals.set((*_open_journals.get(), journal))
    try:
        yield journal
    finally:
        _open_journals.reset(token)


def note(text: str) -> None:
    """Say what was read, dropped or chosen."""
    if not _is_held.get():
        logger.info("%s", text)
    for journal in _open_journals.get():
        journal.notes.append(text)


def warn(text: str) -> None:
    """Say, in plain words, why the result may not be what the user expects. A run says it once."""
    journals = _open_journals.get()
    if not _is_held.get() and not any(text in journal.warnings for journal in journals):
        logger.warning("%s", text)
    for journal in journals:
        if text not in journal.warnings:
            journal.warnings.append(text)


def repeat(journal: Journal) -> None:
    """Say here what was said elsewhere."""
    for text in journal.notes:
        note(text)
    for text in journal.warnings:
        warn(text)
