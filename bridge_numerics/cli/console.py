"""Print mathematics on a console that lacks its characters, such as one in Windows-1252."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "hbridge-spell-out"
_SIGNS = {
    **{"−": "-", "–": "-", "—": "--", "×": "*", "·": "*", "±": "+/-", "′": "'", "‖": "||"},
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "→": "->", "∞": "inf", "ᵀ": "^T"},
    **{"∇": "grad ", "∂": "d", "∫": "integral ", "√": "sqrt ", "\u0307": "'", "\u0308": "''"},
}


def spell_out_unencodable() -> None:
    """Make standard output and error write γ as gamma and − as -, where they have no such sign."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    from bridge_theory.reading.text import plain_signs, spelled

    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = unicodedata.normalize("NFD", plain_signs(error.object[error.start : error.end]))
    text = spelled("".join(_SIGNS.get(character, character) for character in text))
    return text.encode("ascii", "backslashreplace").decode(), error.end
