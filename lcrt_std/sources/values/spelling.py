"""How numbers, missing values and truth are written as text. The patterns suit every engine's regular expressions."""

import re
import string
import unicodedata
from collections.abc import Iterable

import polars as pl

SPACES = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"

# What programs write for a missing value.
MARKERS = ("NA", "NaN", "nan", "NAN", ".", "NULL", "null", "#N/A", "<NA>", "\\N", "NaT")
# Missing among numbers, but possibly an answer among words. The dotted letters are SAS's and Stata's.
DOUBTFUL = ("N/A", "n/a", "N/a", "na", "Na", "N.A.", "n.a.", "Null", *(f".{c}" for c in string.ascii_letters + "_"))
MISSING = ("", *MARKERS, *DOUBTFUL)

TRUE, FALSE = ("true", "t", "yes", "y"), ("false", "f", "no", "n")
TREATED, CONTROL = ("intervention", "treatment", "treated"), ("control", "untreated")

_EXPONENT = "([eE][+-]?[0-9]+)?"
POINT_NUMBER = rf"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}$"
COMMA_NUMBER = rf"^[+-]?([0-9]+(,[0-9]+)?|,[0-9]+){_EXPONENT}$"
NUMBER = {".": POINT_NUMBER, ",": COMMA_NUMBER}
# Written as an integer would be, so nothing is lost by making it one.
WHOLE = "^(0|-?[1-9][0-9]{0,17})$"
# Leading zeros, or more digits than a double holds.
CODE = "^[+-]?(0[0-9]|[0-9]{16,}$)"
# Meant as a number, whether or not it can be read as one: 1,234.5, (2.5), 3-, 12%, $4, or with a typeset minus.
_DIGIT = "0-9\uff10-\uff19"
NUMBER_LIKE = f"^[-+(\u2212\u2013$€£¥' ]*[.,]?[{_DIGIT}][{_DIGIT}.,' \u00a0\u202f\uff0e]*{_EXPONENT}[-)%$€£¥ ]*$"
WITH_UNIT = r"[-+]?[0-9][0-9.,]* ?(?P<unit>[^\W\d]\D{0,12}[23]?|°.)"
GROUP_MARKS = {".": "[,' \u00a0\u202f]", ",": "[.' \u00a0\u202f]"}


def with_mark(mark: str) -> str:
    """A number that has this decimal mark."""
    return rf"^[+-]?[0-9]*[{mark}][0-9]+{_EXPONENT}$"


def maybe_thousands(mark: str) -> str:
    """Like 1,234: a fraction in one country and a whole number in another."""
    return rf"^[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$"


def grouped(decimal: str) -> str:
    return rf"^[+-]?[1-9][0-9]{{0,2}}({GROUP_MARKS[decimal]}[0-9]{{3}})+([{decimal}][0-9]+)?$"


def decimal_shown(text: pl.DataFrame) -> str | None:
    """The decimal mark that most of a table's unambiguous fractions have."""
    value = pl.all().str.strip_chars(SPACES)
    point, comma = (
        sum(text.select((value.str.contains(with_mark(m)) & ~value.str.contains(maybe_thousands(m))).sum()).row(0))
        for m in ".,"
    )
    return None if point == comma else "." if point > comma else ","


def are_distinct_numbers(numerals: Iterable[str]) -> bool:
    """Whether labels that are spelled as numbers stay apart, and in their order, when they are read as numbers."""
    texts = {re.sub(r"\.0+$", "", text.replace(",", ".")) for text in numerals}
    if any(re.fullmatch(r"\d\d?\.(19|20)\d\d", text) for text in texts):
        return False
    numbers = {float(text) for text in texts}
    fractions = [text.partition(".")[2] for text in texts if "." in text and "e" not in text.lower()]
    # 2021.9, 2021.10 count months.
    counted = any(f.endswith("0") for f in fractions) and len(set(map(len, fractions))) > 1
    return len(numbers) == len(texts) and not counted and all(abs(number) < 2**53 for number in numbers)


def are_answers(labels: Iterable[str]) -> bool:
    """Whether they are all true, false, yes or no, whose letter case means nothing."""
    return all(text.lower() in ("true", "false", "yes", "no") for text in labels)


def composed(text: str) -> str:
    """The same text, however its accents and spaces were typed."""
    return re.sub("[\u00a0\u202f]", " ", unicodedata.normalize("NFC", text)) if not text.isascii() else text


def folded(text: str) -> str:
    """Without the differences that a reader would not see or mind."""
    return " ".join(unicodedata.normalize("NFKC", text).strip(SPACES).casefold().split())
