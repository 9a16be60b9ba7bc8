"""Which column means which coordinate or output, when names are spelt as people type them."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence

_TIME_NAMES = ("t", "time")
_TIME_SYNONYMS = (
    "t",
    "time",
    "times",
    "date",
    "datetime",
    "date_time",
    "date time",
    "date/time",
    "timestamp",
)
_UNIT = (
    r"(?:[pnuµμmckMG]?(?:m|s|Pa|T|V|A|Hz|N|W|K|g|Gal|rad|bar)|fT|deg[CF]?|°?[CF]|sec(?:ond)?s?|min(?:ute)?s?"
    r"|h|hrs?|hours?|d|days?|yrs?|years?|px|ft|in|UTC|utc|per)[23]?"
)
_PADDING = "\ufeffï»¿ \t\r\n\xa0\"'#"  # With a byte-order mark, also as Latin-1 shows it.
_SHOWN = 12


def stem_and_unit(name: Hashable) -> tuple[str, str]:
    """Those of " x (m)", "x [m]", "x/m" or "x_m". Without a unit, the stem is the whole name."""
    text = str(name).strip(_PADDING)
    bracketed = re.fullmatch(r"(.+?)[\s_]*[(\[]([^()\[\]]*)[)\]]", text)
    suffixed = re.fullmatch(rf"(.+?)(?:\s*/\s*|[_\s])({_UNIT}(?:[_/]{_UNIT})*)", text, re.IGNORECASE)
    match = bracketed or suffixed
    return (match[1], match[2].strip()) if match else (text, "")


def matched(
    wanted: Sequence[str], found: Sequence[Hashable], others: Sequence[str] = ()
) -> dict[str, Hashable]:
    """The column among `found` for each of `wanted` that has one. Names in `others` keep theirs.

    Exact names come first, then names with padding or a unit, then those in another case.
    """
    names, free, chosen = list(dict.fromkeys([*wanted, *others])), list(found), dict[str, Hashable]()
    spellings: list[Callable[[Hashable], list[Hashable]]] = [
        lambda column: [column],
        lambda column: list(_readings(column, names, str)),
        lambda column: list(_readings(column, names, str.casefold)),
    ]
    for readings in spellings:
        meanings = {column: readings(column) for column in free if isinstance(column, str)}
        for name in (each for each in names if each not in chosen):
            columns = [column for column in meanings if name in meanings[column]]
            rivals = {each for column in columns for each in meanings[column] if each not in chosen}
            if len(columns) == len(rivals) == 1:
                chosen[name] = columns[0]
                free.remove(columns[0])
                del meanings[columns[0]]
            elif columns and name in wanted:
                raise ValueError(
                    f"It is not clear which column is {name}: {columns} could be. The table has "
                    f"{listed(found)}, and the system has {names}. Rename the right one."
                )
    return {name: chosen[name] for name in wanted if name in chosen}


def _readings(column: Hashable, names: Sequence[str], fold: Callable[[str], str]) -> list[str]:
    """The `names` that a column may stand for."""
    whole, (stem, unit) = fold(str(column).strip(_PADDING)), stem_and_unit(column)
    if exact := [name for name in names if fold(name) == whole]:
        return exact
    if whole.endswith(fold(f"_{unit}")) and set(fold(unit)) <= set(map(fold, names)):
        return []  # u_t is a derivative, and not u in teslas.
    is_time = fold is not str and (fold(stem) in _TIME_SYNONYMS or whole in _TIME_SYNONYMS)
    return [name for name in names if fold(name) == fold(stem) or (is_time and name in _TIME_NAMES)]


def arranged(
    wanted: Sequence[str], found: Sequence[Hashable], what: str, others: Sequence[str] = ()
) -> dict[str, Hashable]:
    """A column for each of `wanted`: by name if all are there; else by position, if no name objects."""
    by_name = matched(wanted, found, others)
    if len(by_name) == len(wanted):
        return by_name
    by_position = dict(zip(wanted, found, strict=False))
    if len(found) != len(wanted) or any(by_position[name] != column for name, column in by_name.items()):
        raise ValueError(
            f"{what} has the columns {listed(found)}, but the system expects {list(wanted)}. "
            + (file_hint(found) or "Give the columns those names, or put them in that order.")
        )
    return by_position


def listed(names: Sequence[Hashable]) -> str:
    """A list of columns, cut short if it is long."""
    plain = [name.item() if hasattr(name, "item") else name for name in names[:_SHOWN]]
    return f"{plain}" + (f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else "")


def file_hint(found: Sequence[Hashable]) -> str:
    """What these columns suggest went wrong when a file was read, or nothing."""
    texts = [name for name in found if isinstance(name, str)]
    if any("\x00" in name or "\ufffd" in name or name.startswith(("ÿþ", "þÿ")) for name in texts):
        return 'The file seems to have another encoding, such as "utf-16". Name it when you read the file.'
    separators = [mark for mark in ";\t,|" if any(mark in name for name in texts)]
    if separators and len(found) == 1:
        return f"Read the file with the separator {separators[0]!r}, or skip its title row if that is one."
    if sum(bool(re.match(r"\W*\d", str(name))) for name in found) > 1:
        return (
            'Headers that are positions must be numbers such as 0.3 or "x = 1", with the times down the rows.'
        )
    is_blank = [not name.strip() or bool(re.match(r"Unnamed: |_duplicated_", name)) for name in texts]
    if (len(found) == 1 and " " in "".join(texts).strip()) or 0 < len(texts) - 1 <= sum(is_blank):
        return "The header may be a title row. Skip that when you read the file, and check the separator."
    return ""
