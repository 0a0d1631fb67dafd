"""Escaping any text as LaTeX that pdflatex can typeset with its default fonts."""

import re
import unicodedata
from functools import cache

FALLBACK = r"\cqddschar"
# The character itself if the engine or the document's fonts know it, or else a stand-in.
FALLBACK_DEFINITION = (
    r"\providecommand{\cqddschar}[2]{\ifdefined\Umathchar#1\else"
    r"\ifnum\pdfstrcmp{\csname f@encoding\endcsname}{OT1}=0 #2\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else#2\fi\fi\fi}%"
    "\n"
)


def _paired(characters: str, sources: str, form: str) -> dict[str, str]:
    pairs = zip(characters, sources.split(), strict=True)
    return {character: form % source for character, source in pairs}


_SOURCES = (
    {character: f"\\{character}" for character in "&%$#_{}"}
    # In braces, so that a line break before them cannot take them for its options.
    | {character: f"{{{character}}}" for character in "[]*`"}
    | {'"': r"\texttt{\char34}", "–": "--", "—": "---", "’": "'", "‘": "{`}"}
    | {"“": "{``}", "”": "''", "′": "$'$", "−": "$-$", "°": r"$^\circ$", "ο": "$o$"}
    | _paired("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "A B E Z H I K M N O P T X", "%s")
    | _paired(
        "\\~^<>|", "backslash asciitilde asciicircum less greater bar", r"\text%s{}"
    )
    | _paired("ßæÆœŒøØłŁı…", "ss ae AE oe OE o O l L i dots", r"\%s{}")
    | _paired(
        "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi "
        "rho varsigma sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda "
        "Xi Pi Sigma Upsilon Phi Psi Omega",
        r"$\%s$",
    )
    | _paired(
        "±×÷·≈≠≤≥∞√→←↑↓∇∂∑∆†",
        "pm times div cdot approx neq leq geq infty surd to gets uparrow downarrow "
        "nabla partial Sigma Delta dagger",
        r"$\%s$",
    )
)
_ACCENTS = _paired(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
    "` ' ^ ~ = u . \" r H v d c",
    "\\%s",
)
_LIGATURE = re.compile(r"(?<=-)(?=-)")


def escaped(text: str) -> str:
    pieces = _LIGATURE.split(unicodedata.normalize("NFC", text))
    return "{}".join("".join(map(_source, piece)) for piece in pieces)


def width(text: str) -> int:
    """Estimate the printed width in characters. A stand-in such as [U+4E2D] takes 8."""
    return len(text) if text.isascii() else sum(1 if _spelt(c) else 8 for c in text)


@cache
def _source(character: str) -> str:
    spelt = _spelt(character)
    if spelt and _is_exact(character):
        return spelt
    stand_in = spelt or f"[U+{ord(character):04X}]"
    return f"{FALLBACK}{{{character}}}{{{stand_in}}}"


def _is_exact(character: str) -> bool:
    """Whether the default fonts have all its accents."""
    marks = filter(unicodedata.combining, unicodedata.normalize("NFKD", character))
    return character in _SOURCES or all(mark in _ACCENTS for mark in marks)


@cache
def _spelt(character: str) -> str | None:
    """Return the LaTeX for the character's nearest form in the default fonts, or None."""
    if character in _SOURCES or character.isascii():
        return _SOURCES.get(character, character)
    parts = unicodedata.normalize("NFKD", character)
    bases = [part for part in parts if not unicodedata.combining(part)]
    if not bases or not all(base in _SOURCES or base.isascii() for base in bases):
        return None
    source = "".join(_SOURCES.get(base, base) for base in bases)
    for mark in filter(_ACCENTS.__contains__, parts):
        is_dotted = source in ("i", "j") and mark not in "\u0323\u0327"
        letter = f"\\{source}" if is_dotted else source
        source = f"{_ACCENTS[mark]}{{{letter}}}"
    form = unicodedata.decomposition(character).partition(" ")[0]
    command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(form)
    return f"{command}{{{source}}}" if command else source
