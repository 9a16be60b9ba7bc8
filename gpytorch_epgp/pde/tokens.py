"""Text to statements and tokens."""

import re
import unicodedata
from typing import NamedTuple

from .errors import EquationError

MAX_LENGTH = 20_000

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
# One character for one, so that a token's place in the typed text is kept.
_PLAIN = str.maketrans("−–—‐‑×·⋅∗∕÷∆", "-----****//Δ")
_LETTER = rf"[^\W\d_{_RAISED}]"
_NAME = rf"{_LETTER}(?:_\{{[\w\s,\\]*\}}|[^\W{_RAISED}]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<imaginary>1j(?!\w))
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<raised>[⁻⁺]?[{_RAISED}]+)
    |(?P<name>\\?{_NAME})
    |(?P<subscript>_(?:\{{[\w\s,\\]*\}}|[^\W{_RAISED}]+))
    |(?P<symbol>\*\*|==|[-+*/^=,()\[\]{{}}∂∇√'′″])""",
    re.VERBOSE,
)
_PRODUCTS = {"·": "·", "⋅": "·", "×": "×"}  # Between scalars they are plain products.
_SYNONYMS = {"**": "^", "==": "=", "′": "'"}


class Token(NamedTuple):
    """A number, name or sign, with its place in the text. A sign's kind is the sign, or *."""

    kind: str
    value: str
    start: int
    end: int


def quote(text: str) -> str:
    """The text in quotation marks, shortened to fit a message."""
    text = text.strip()
    return f'"{text if len(text) <= 120 else text[:117] + "..."}"'


def normalise(name: str) -> str:
    """One spelling for names that look alike: `uₓₓ` is `u_xx`, `x₁` is `x1`, the micro sign is mu."""
    name = re.sub(r"_?([ₐ-ₜᵢ-ᵪⱼ]+)", r"_\1", name.replace("\\", ""))
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    """Whether the text can be declared as a coordinate, field or parameter."""
    return re.fullmatch(_NAME, text) is not None and "{" not in text


def tokenize(text: str) -> list[Token]:
    """The tokens of one statement, closed by one of kind "end"."""
    plain, tokens, at = text.translate(_PLAIN), [], 0
    while at < len(plain):
        match = _TOKEN.match(plain, at)
        if match is None:
            raise EquationError(
                f"Unexpected {text[at]!r} in {quote(text)}. "
                "Write numbers, names, + - * / ^ = and parentheses, and derivatives as in u_xx."
            )
        kind, value = str(match.lastgroup), match.group()
        if kind == "symbol":
            kind = value = _SYNONYMS.get(value, value)
            value = _PRODUCTS.get(text[at], value)
        if kind != "space":
            tokens.append(Token(kind, normalise(value).replace("−", "-"), at, match.end()))
        at = match.end()
    return [*tokens, Token("end", "", at, at)]


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """The non-empty pieces of the text between separators that no bracket encloses."""
    pieces, depth, start = [], 0, 0
    for at, character in enumerate(text):
        depth += (character in "([{") - (character in ")]}")
        if character in separators and depth <= 0:
            pieces.append(text[start:at])
            start = at + 1
    return [piece.strip() for piece in [*pieces, text[start:]] if piece.strip()]


def statements(text: str) -> list[str]:
    """The statements of a text: one per line, or between semicolons."""
    found = []
    for block in split_outside_brackets(text, ";"):
        lines = split_outside_brackets(block, "\n")
        for line in lines[1:]:
            if line.translate(_PLAIN)[0] in "+-" and "=" not in line:
                raise EquationError(
                    f"The line {quote(line)} could be a new equation or continue the one above. "
                    'End it with "= 0", or put an expression that spans lines in parentheses.'
                )
        found += lines
    return found
