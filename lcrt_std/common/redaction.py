"""Keeping passwords out of messages. Where it is unclear how far one runs, more is hidden rather than less."""

import re

HIDDEN = "***"
SCHEME = r"(?<![\w+.-])[a-z][a-z0-9+._-]+:/+"  # A path's normal form has one slash.
SURE_KEYS = (
    r"password\d?|passwd|passphrase|[a-z][_-](?:token|secret|signature|credential)"
    r"|(?:api|access|account|private|secret)[_-]?key"
)
# These are also names of columns, so they count only in a text that holds a URL or a connection string.
LIKELY_KEYS = r"token|secret|signature|(?<![a-z])(?:pwd?|pass|passcode|sig|key|auth|credentials?)"
CONNECTION = re.compile(
    rf"{SCHEME}|\?[\w-]+=|;\s*pwd=|\b(?:host|server|user|user id|username|uid|driver|dsn|dbname|database)\s?=",
    re.IGNORECASE,
)
# Perhaps quoted, and then up to the next key, a closing quote, or the end of the sentence.
VALUE = (
    r"""(?:\\?'.*?(?<!\\)'|\\?".*?(?<!\\)"|\{.*?\}(?!\})|\S)"""
    r""".*?(?=[&;]\s*[\w -]+=|\s\w+=|['"][.,:)]?(?:\s|$)|[.:] (?-i:[A-Z])|$)"""
)
FLAGS = re.IGNORECASE | re.MULTILINE
ANYWHERE = [
    re.compile(pattern, FLAGS)
    for pattern in (
        # A password may itself hold @, / or a space.
        rf"({SCHEME}[^\s:/]*:).+(?=@)",
        # A URL that was cut short. Digits are a port.
        rf"""({SCHEME}[^\s:/\[]*:)(?!\*\*\*|\d+(?:[/?;,'"\s]|[.:]?$|[.:]\s))\S+""",
        r"(\bhttps?:/+)[^\s:/]+(?=@)",
        r"(\boracle:\w+:\w+/).+(?=@)",
        # Without a scheme. A single letter before a backslash is a drive.
        r"((?<![\w.:-])(?![a-z]:\\)(?!\d+:\d\d\b)\w[\w.-]*:)(?!/)\S+(?=@[\w\[])",
        rf"""((?:{SURE_KEYS})(?:\s*=\s*|['"]?:\s*(?=['"]))){VALUE}""",
        rf"((?<![\w-])--(?:[\w-]*(?:{SURE_KEYS})|{LIKELY_KEYS})[ =]){VALUE}",
        r"(\bpassword\s+')(?:[^']|'')+(?=')",
    )
]
IN_CONNECTIONS = re.compile(rf"((?:{LIKELY_KEYS})\s*=\s*){VALUE}", FLAGS)


def redacted(text: str) -> str:
    """`text` with *** for each password or token in a URL or a connection string."""
    for pattern in [*ANYWHERE, IN_CONNECTIONS] if CONNECTION.search(text) else ANYWHERE:
        # Looking for an @ that is not there takes minutes in a long query.
        if "@" in text or "(?=@" not in pattern.pattern:
            text = pattern.sub(rf"\1{HIDDEN}", text)
    return text


def redact_chain(error: BaseException | None) -> None:
    """Hide passwords in `error` and in the errors behind it, all of which a traceback prints."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        if holds_password(str(error)):
            error.args = (redacted(str(error)),)
            if isinstance(error, OSError) and error.filename:
                error.filename = redacted(str(error.filename))
        error = error.__cause__ or error.__context__


def holds_password(text: str) -> bool:
    return redacted(text) != text
