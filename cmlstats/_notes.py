"""Notes that say what was found, and may add what to do about it."""

from __future__ import annotations

from typing import Any


class Note(str):
    """Reads as its `finding` followed by its `advice`. A paper's table prints only the finding."""

    finding: str
    advice: str

    def __new__(cls, finding: str, advice: str) -> Note:
        note = super().__new__(cls, f"{finding} {advice}".strip())
        note.finding, note.advice = finding, advice
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.finding, self.advice)


def finding_of(note: str) -> str:
    return note.finding if isinstance(note, Note) else note


def joined(*parts: str) -> Note:
    """One note, with the findings of all the parts and then their advice."""
    findings = filter(None, map(finding_of, parts))
    advice = (part.advice for part in parts if isinstance(part, Note) and part.advice)
    return Note(" ".join(findings), " ".join(advice))


def as_warning(note: str) -> Note:
    return joined("WARNING:", note)
