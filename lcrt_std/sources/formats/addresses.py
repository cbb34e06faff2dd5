"""What a URL points to, and the secrets that it takes from the environment."""

import os
import re
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from lcrt_std.common.redaction import holds_password
from lcrt_std.errors import OptionError

URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://(.*)", re.DOTALL)
VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}")
# A variable that stands for a password, or for the value of a parameter.
SECRET = re.compile(rf":{VARIABLE.pattern}(?=@)|(?<=[?&])[\w.-]+={VARIABLE.pattern}")
PORT = re.compile(rf":{VARIABLE.pattern}(?=[/?]|$)")
STORES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "adl", "azure")
FILES = ("file", "sqlite", "duckdb")


def scheme_of(path: str) -> str | None:
    return found[1].lower() if (found := URL.fullmatch(path)) else None


def is_address(path: str) -> bool:
    """Whether `path` is a URL, or a variable that holds one."""
    return bool(URL.fullmatch(path) or (VARIABLE.fullmatch(path) and not os.path.lexists(path)))


def resolved(path: str) -> str:
    """The path of the local file that an address means, or the URL in an object store. Any other is unchanged."""
    url = _value(path[2:-1]) if VARIABLE.fullmatch(path) and is_address(path) else path
    if scheme_of(url) in FILES:
        return unquote(url.partition("://")[2])
    return url if scheme_of(url) in STORES else path


def with_secrets(address: str) -> tuple[str, list[str]]:
    """A database's URL with its variables filled in, and the texts that no message may show."""
    if VARIABLE.fullmatch(address):
        url = _value(address[2:-1])
        try:
            parts = urlsplit(url)
            is_sound = scheme_of(url) and parts.port != 0 and "@" not in parts.path + parts.fragment
        except ValueError:
            is_sound = False
        # A driver would take pieces of the password for the host, and print them.
        if not is_sound or "@" in re.sub(r"=[^&]*", "", parts.query):
            raise OptionError(
                f"The variable {address[2:-1]} does not hold a valid URL. Percent-encode any / ? # or @ in its "
                "password, or keep the password in a variable of its own."
            )
        values = [value for key, value in parse_qsl(parts.query) if holds_password(f"?{key}={value}")]
        return url, _spellings([url, parts.password or "", unquote(parts.password or ""), *values])
    if holds_password(PORT.sub("", SECRET.sub("", address))):
        raise OptionError(
            f"The URL {address!r} holds a secret, which other users and logs could see. Put it in an environment "
            "variable, and write ${NAME} in its place. On the command line, put single quotes around the URL."
        )
    secrets = [_value(password or parameter) for password, parameter in SECRET.findall(address)]
    return VARIABLE.sub(lambda found: quote(_value(found[1]), safe=""), address), _spellings(secrets)


def _spellings(secrets: list[str]) -> list[str]:
    """The longest first, since one may hold another."""
    spellings = {text for secret in secrets if secret for text in (secret, quote(secret, safe=""), repr(secret)[1:-1])}
    return sorted(spellings, key=len, reverse=True)


def _value(name: str) -> str:
    if not os.environ.get(name):
        raise OptionError(f"The environment variable {name} is not set, or is empty. Set it before the analysis runs.")
    return os.environ[name]
