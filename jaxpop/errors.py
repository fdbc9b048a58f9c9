"""The one error that bad input raises, the doubts that fall short of one, and the wording that they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the place, and what to do."""


class Caution(str):
    """The text of a note that casts doubt on an answer. It is shown as a warning."""

    __slots__ = ()


def counted(number: int, noun: str) -> str:
    """`1 row`, or `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names as running text, cut short where there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not one of `known`, with the nearest that is."""
    choices = {choice.casefold(): choice for choice in known}
    nearest = get_close_matches(str(name).casefold(), choices, n=1)
    if nearest:
        advice = f"did you mean '{choices[nearest[0]]}'?"
    elif choices:
        advice = f"choose from: {listed(choices.values(), 20)}"
    else:
        advice = "there are none to choose from, so remove it"
    return InputError(f"unknown {kind} '{name}'; {advice}")


def within_limit(what: str, size: float, limit: float, advice: str) -> None:
    """Refuse work that is too large, before it starts."""
    if size > limit:
        raise InputError(f"{size:,.0f} {what} is past the limit of {limit:,.0f}; {advice}")
