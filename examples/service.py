"""Serves the example shop of shop.py and its page, on loopback only. It "sends" a one-time code by printing it.

pip install '.[shop]'
python examples/service.py --carrier https://localhost:7444 --ca ca.pem
"""

import argparse
import json
import socket
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path

from ppia.errors import PpiaError, missing_extra
from ppia.inputs.text import read_text
from ppia.verdict import AsyncCarrierApi

try:
    import uvicorn
    from fastapi import FastAPI, Request, Response
    from fastapi.responses import FileResponse
    from fastapi.staticfiles import StaticFiles
    from shop import PASSWORDS, Shop, User, create_app
    from standardwebhooks import Webhook
except ModuleNotFoundError:
    sys.exit(f"service: {missing_extra('the example shop', 'shop')}")

HERE = Path(__file__).resolve().parent


def print_code(user: str, code: str, why: str) -> None:
    print(f"Code for {user}: {code} (because: {why})", flush=True)


def add_page(app: FastAPI, agent_ports: list[int]) -> None:
    # A page with a Content-Security-Policy must allow the agent's address, or the browser blocks the request.
    agents = " ".join(f"http://127.0.0.1:{port}" for port in agent_ports)
    policy = f"default-src 'self'; connect-src 'self' {agents}; img-src data:; frame-ancestors 'none'"

    @app.middleware("http")
    async def add_headers(request: Request, call_next: Callable[[Request], Awaitable[Response]]) -> Response:
        response = await call_next(request)
        response.headers.update({"Content-Security-Policy": policy, "Cache-Control": "no-store"})
        return response

    @app.get("/agent-ports")
    async def list_agent_ports() -> list[int]:
        return agent_ports

    @app.get("/ppia.js")
    async def send_module() -> FileResponse:
        return FileResponse(HERE.parent / "js" / "ppia.js")

    app.mount("/", StaticFiles(directory=HERE / "page", html=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--carrier", required=True, help="the carrier's https:// port")
    parser.add_argument("--ca", required=True, help="a copy of the carrier's ca.pem")
    parser.add_argument("--port", type=int, default=8000, help="0 picks a free one")
    parser.add_argument("--tls", nargs=2, metavar=("CERTIFICATE", "KEY"), help="serve HTTPS with these PEM files")
    parser.add_argument("--origin", help="the site's address in a browser, if it is not 127.0.0.1 and the port")
    parser.add_argument("--agent-port", type=int, action="append", help="default 7445; give one for each person")
    parser.add_argument("--app-secret", type=Path, metavar="FILE", help="from 'ppia-carrier app add --manages'")
    parser.add_argument("--webhook-secret", type=Path, metavar="FILE", help="a copy of [[notify]]'s secret_file")
    parser.add_argument("--users", type=Path, metavar="FILE", help="a JSON object of invented names and passwords")
    options = parser.parse_args()

    listener = socket.create_server(("127.0.0.1", options.port))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    scheme = "https" if options.tls else "http"
    origin = options.origin or f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"
    passwords = json.loads(read_text(options.users)) if options.users else PASSWORDS
    users = {name: User(name, password) for name, password in passwords.items()}
    shop = Shop(AsyncCarrierApi(options.carrier, options.ca), origin.rstrip("/"), users, print_code)
    if options.app_secret:
        shop.secret = read_text(options.app_secret).strip()
    if options.webhook_secret:
        shop.webhook = Webhook(read_text(options.webhook_secret).strip())
    app = create_app(shop)
    add_page(app, options.agent_port or [7445])

    certificate, key = options.tls or (None, None)
    config = uvicorn.Config(app, log_level="warning", ssl_certfile=certificate, ssl_keyfile=key)
    try:
        config.load()
    except OSError as error:
        parser.error(f"--tls needs a certificate and then its key, both as PEM files: {error}")
    print(f"Serving {shop.audience}", flush=True)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    try:
        main()
    except (PpiaError, OSError, ValueError) as error:
        sys.exit(f"service: {error}")
    except KeyboardInterrupt:
        pass
