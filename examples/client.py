"""Signs in to examples/service.py, with the local agent's verdict in place of a one-time code.

python examples/client.py http://127.0.0.1:8000 alice
"""

import argparse
import getpass
import json
import sys
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from ppia.client import Client
from ppia.errors import PpiaError


def post(url: str, **form: str) -> dict[str, str]:
    request = Request(url, json.dumps(form).encode(), {"Content-Type": "application/json"})
    try:
        response = build_opener(ProxyHandler({})).open(request, timeout=60)
    except HTTPError as refusal:
        response = refusal
    with response:
        answer: dict[str, str] = json.load(response)
    return answer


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
    answer = post(f"{service}/password", user=options.user, password=password)
    if answer.get("next") == "/verdict":
        answer = post(f"{service}/verdict", ticket=answer["ticket"], verdict=token_for(service, answer["ticket"]))
    if answer.get("next") == "/code":
        answer = post(f"{service}/code", ticket=answer["ticket"], code=input("One-time code: ").strip())
    if "signed_in" not in answer:
        sys.exit(f"Refused: {answer.get('error')}")
    print(f"Signed in as {answer['signed_in']}, by password and {answer['by']}.")


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"client: {error}; give the address that examples/service.py printed")
    except (EOFError, KeyboardInterrupt):
        sys.exit("client: cancelled")
