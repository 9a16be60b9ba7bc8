"""LaTeX and typeset text as the parser's own language, and what copying from a page does to it."""

import re
import unicodedata

from .errors import EquationError
from .tokens import MAX_LENGTH, quote

_GROUP = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"  # Braces, with up to two more levels inside.
_LAYOUT = (
    r"\$|&|\\[\[\](),;:! ]|~|\\(?:label|tag|begin|end)\*?\{[^{}]*\}"
    r"|\\(?:left|right|[bB]igg?[lr]?|q?quad|nonumber|notag|displaystyle)(?![a-zA-Z])"
)
_FONTS = r"\\(?:math(?:rm|bf|it|sf|cal)|bm|boldsymbol|vec|text|operatorname)"
_SIGNS = {"partial": "∂", "nabla": "∇", "Delta": "Δ", "triangle": "Δ", "cdot": "·", "times": "×"}
_DIFFERENTIAL = r"\s*(?:∂|d(?=\s*\^|\s*\\?\w+\s*$|\s*$|\w+\s*\^))"
_NUMBERED = r"[\w)\]}'²³][.,]?\s+[(\[](?:[A-Z]\.)?\d+(?:\.\d+)*[a-z]?[)\]]\s*$"
_CALL = r"\b(?:sqrt|exp|log|ln|a?sinh?|a?cosh?|a?tanh?)\s+\S+\s*$"
_MOST_PASSES = 40
GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
GREEK |= {name.capitalize(): letter.upper() for name, letter in GREEK.items()}
GREEK |= {"hbar": "ħ", "varepsilon": "ε", "varphi": "φ"}


def without_layout(text: str) -> str:
    """Line breaks of LaTeX as semicolons, and its spacing, labels and environments as spaces."""
    return re.sub(_LAYOUT, " ", re.sub(r"\\\\(?:\[\w*\])?", ";", text))


def plain(text: str) -> str:
    """One statement without LaTeX's commands, apart from those that are names."""
    if len(text) > MAX_LENGTH:
        raise EquationError(f"{quote(text)} is longer than {MAX_LENGTH} characters. Shorten it.")
    if re.search(r"[×·⋅*]\s*10[−–]\d|[×·⋅]\s*10-\d", text):
        raise EquationError(
            f"In {quote(text)} a power of ten seems to have lost its ^. Write it as in 1.2e-7."
        )
    text = re.sub(r"(?:(?<!\d)\.|,)\s*$", "", without_layout(text))
    if "=" in text and re.search(_NUMBERED, text) and not re.search(_CALL, text):
        raise EquationError(
            f"{quote(text)} ends with what may be an equation's number. Remove it, or write * before it."
        )
    text = re.sub(rf"\\({'|'.join(_SIGNS)})(?![a-zA-Z]) ?", lambda match: _SIGNS[match[1]], text)
    text = re.sub(r"Derivative\[([\d, ]+)\]\[(\w+)\]\[([\w, ]+)\]", _mathematica_derivative, text)
    for _ in range(_MOST_PASSES):
        before = text
        text = re.sub(
            rf"{_FONTS}\s*(?:{_GROUP}|\s(\w))", lambda match: f" {match[1] or match[2] or ''}", text
        )
        text = re.sub(
            rf"\\(d?)dot\s*(?:{_GROUP}|\s(\w))", lambda m: f" ({m[2] or m[3]})_t{'t' * len(m[1])} ", text
        )
        text = re.sub(rf"\\sqrt\s*{_GROUP}", r" sqrt(\1)", text)
        text = re.sub(rf"\\[dt]?frac\s*{_GROUP}\s*{_GROUP}", _fraction, text) if text == before else text
        if text == before:
            break
    return text


def _fraction(match: re.Match[str]) -> str:
    above, below = match.groups()
    if re.match(_DIFFERENTIAL, above) and re.match(_DIFFERENTIAL, below):
        return f" {above}/{below} "
    return f" (({above})/({below})) "


def _mathematica_derivative(match: re.Match[str]) -> str:
    orders, names = (match[k].replace(" ", "").split(",") for k in (1, 3))
    steps = [f"{name}, {order}" for name, order in zip(names, orders, strict=False) if order != "0"]
    return f"diff({match[2]}, {', '.join(steps)})" if len(orders) == len(names) else match[0]


def differentiated_names(text: str) -> set[str]:
    """What stands where only a field can, in notations other than u_x."""
    name, order = r"\\?([^\W\d_][^\W_⁰¹²³⁴⁵⁶⁷⁸⁹]*)", r"(?:\^\s*\{?\d+\}?|[⁰¹²³⁴⁵⁶⁷⁸⁹]+)?\s*"
    patterns = (
        rf"(?:∂|(?<![^\W\d])d){order}{name}\s*(?:\([^()]*\))?\s*/\s*[∂d]",
        rf"(?:Δ{order}|∇\s*(?:\^\s*\{{?[24]\}}?|[²⁴])\s*)[(]?{name}",
        rf"∂{order}_(?:\{{[^{{}}]*\}}|\w){order}{name}",
        rf"\b(?:diff|D|[lL]aplacian|laplace|d\d?_d\w+)[(\[]\s*{name}",
        rf"{name}\s*['′″]",
        rf"\({name}\)_t",
        rf"\([^()]*[∂∇Δ][^()]*\)\s*{name}",
    )
    return {found for pattern in patterns for found in re.findall(pattern, plain(text))}


def denominators(text: str) -> set[str]:
    """The coordinates under the line in du/dt and ∂u/∂t, and that of a dot."""
    found = set(re.findall(r"/\s*[∂d]\s*([^\W\d_][^\W_⁰¹²³⁴⁵⁶⁷⁸⁹]*)", plain(text)))
    return found | ({"t"} if re.search(r"\\d?dot\b", text) else set())
