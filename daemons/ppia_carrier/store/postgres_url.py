"""Turns the store's postgresql:// URL into libpq's connection parameters.

libpq reads the URL. We only refuse those that it would read otherwise than they were meant, and keep its messages back.
No error from here quotes the URL: when a password is badly escaped, any part of the URL may be a piece of it.
"""

import re
from collections.abc import Collection

from ppia.errors import BadInput


def _invalid() -> BadInput:
    return BadInput(
        "store is not a valid URL; write postgresql://USER:PASSWORD@HOST:PORT,HOST:PORT/DATABASE?NAME=VALUE&NAME=VALUE "
        "with libpq's names, each once. In a password or a value, write %40 for @, %2F for /, %25 for %, %3D for = and "
        "%20 for a space"
    )


def _has_stray_password(place: str, parameters: dict[str, str]) -> bool:
    """Whether some of the password may have been read as a host, a port or a name, which later messages quote."""
    if "@" in place or not re.fullmatch("[0-9,]*", parameters.get("port", "")):
        return True
    return any("password=" in parameters.get(name, "") for name in ("user", "host", "dbname"))


def _is_another_drivers(query: str, parameters: dict[str, str]) -> bool:
    """Whether the URL has a form of SQLAlchemy's that libpq misreads. Of two hosts, it would drop the standby."""
    names = [pair.partition("=")[0] for pair in query.split("&")]
    is_repeated = names.count("host") > 1 or names.count("options") > 1
    has_port_in_host = re.fullmatch(r"[^:/]+:[0-9]+", parameters.get("host", ""))
    has_plus_for_space = re.search(r"-c\+|\+-", parameters.get("options", ""))
    return bool(is_repeated or has_port_in_host or has_plus_for_space)


def connection_parameters(url: str) -> dict[str, str]:
    from psycopg import ProgrammingError
    from psycopg.conninfo import conninfo_to_dict

    try:
        parameters = {name: str(value) for name, value in conninfo_to_dict(url).items()}
    except (ProgrammingError, UnicodeError):
        raise _invalid() from None
    after_password = re.sub(r"^\w+://([^@/]*@)?", "", url)
    place, _, query = after_password.partition("?")
    if "\0" in url or _has_stray_password(place, parameters) or _is_another_drivers(query, parameters):
        raise _invalid()
    return parameters


def take_settings(options: str, names: Collection[str]) -> tuple[dict[str, str], str]:
    """Take the named settings out of libpq's `options`. Returns them, and the switches that are left.

    The server takes a setting as `-c name=value`, `-cname=value` or `--name=value`, and a backslash escapes a space.
    """
    taken = {}
    left = []
    for switch in re.findall(r"(?:-c\s+)?(?:\\.|\S)+", options):
        setting = re.fullmatch(r"(?:-c\s*|--)([\w-]+)=(.*)", switch)
        if setting and (name := setting[1].lower().replace("-", "_")) in names:
            taken[name] = re.sub(r"\\(.)", r"\1", setting[2])
        else:
            left.append(switch)
    return taken, " ".join(left)
