"""Signs in to examples/service.py, with the local agent's verdict in place of a one-time code.

python examples/client.py http://127.0.0.1:8000 alice
"""

import argparse
import getpass
import sys

import httpx

from ppia.client import Client
from ppia.errors import PpiaError


def token_for(service: str, nonce: str) -> str:
    """The agent's token, or "" if there is none. A refusal's token goes to the service too, which needs its stamp."""
    try:
        # The audience is the address that we called. If the service could name it, it could name another service.
        return Client().authenticate(audience=service, nonce=nonce).token or ""
    except PpiaError as error:
        print(f"No verdict: {error}", file=sys.stderr)
        return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("service", help="the address that the service printed")
    parser.add_argument("user")
    options = parser.parse_args()
    service = options.service.rstrip("/")
    password = getpass.getpass() if sys.stdin.isatty() else input()
    with httpx.Client(base_url=service, timeout=60, trust_env=False) as shop:  # It keeps the session's cookie.
        answer = shop.post("/password", json={"user": options.user, "password": password}).json()
        if answer.get("next") == "/verdict":
            token = token_for(service, answer["nonce"])
            answer = shop.post("/verdict", json={"nonce": answer["nonce"], "token": token}).json()
        if answer.get("next") == "/code":
            code = input("One-time code: ").strip()
            answer = shop.post("/code", json={"nonce": answer["nonce"], "code": code}).json()
    if "signed_in" not in answer:
        sys.exit(f"Refused: {answer.get('detail')}")
    print(f"Signed in as {answer['signed_in']}, by password and {answer['by']}.")


if __name__ == "__main__":
    try:
        main()
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        sys.exit(f"client: {error}; give the address that examples/service.py printed")
    except (EOFError, KeyboardInterrupt):
        sys.exit("client: cancelled")
