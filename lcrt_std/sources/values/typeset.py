"""Numbers in the characters of typesetters and of other scripts, which have only one reading."""

import narwhals as nw

# Full-width, Arabic, Persian, the scripts of India, Thai, Lao, Tibetan, Burmese and Khmer.
ZEROS = "\uff10\u0660\u06f0\u0966\u09e6\u0a66\u0ae6\u0b66\u0be6\u0c66\u0ce6\u0d66\u0e50\u0ed0\u0f20\u1040\u17e0"
RAISED_DIGITS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
MINUS, PLUS = "\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "\ufe62\uff0b"
POINT, COMMA, ARABIC_DECIMAL = "\uff0e", "\uff0c", "\u066b"
# Unlike a comma or a point, these can only separate thousands.
GROUPING = "\u00a0\u2007\u2009\u202f\u066c\u2019"
DIRECTION_MARKS = "\u200e\u200f\u061c\u202a\u202b\u202c"
TIMES_TEN = " ?[\u00d7x] ?10"

_DIGIT = "[0-9" + "".join(f"{zero}-{chr(ord(zero) + 9)}" for zero in ZEROS) + "]"
_SIGN, _MARK, _UNSEEN = f"[-+{MINUS}{PLUS}]?", f"[.,{POINT}{COMMA}{ARABIC_DECIMAL}]", f"[{DIRECTION_MARKS}]*"
_WHOLE = f"({_DIGIT}+|{_DIGIT}{{1,3}}([{GROUPING}]{_DIGIT}{{3}})+)"
_EXPONENT = f"([eE]{_SIGN}{_DIGIT}+|{TIMES_TEN}[\u207a\u207b]?[{RAISED_DIGITS}]+)?"
NUMBER = f"^{_UNSEEN}{_SIGN}{_UNSEEN}({_WHOLE}({_MARK}{_DIGIT}+)*|{_MARK}{_DIGIT}+){_EXPONENT}{_UNSEEN}$"


def is_typeset(text: nw.Expr) -> nw.Expr:
    return text.str.contains("[^ -~]") & text.str.contains(NUMBER)


def replacements(decimal: str) -> dict[str, str]:
    """Patterns, each with the plain text that takes its place, in the order in which they apply."""
    signs = {TIMES_TEN: "e", f"[{MINUS}\u207b]": "-", f"[{PLUS}\u207a]": "+", f"[{GROUPING}{DIRECTION_MARKS}]": ""}
    digits = {
        "[" + "".join(chr(ord(zero) + digit) for zero in ZEROS) + raised + "]": str(digit)
        for digit, raised in enumerate(RAISED_DIGITS)
    }
    return signs | {POINT: ".", COMMA: ",", ARABIC_DECIMAL: decimal} | digits
