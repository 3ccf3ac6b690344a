"""An invented shop on FastAPI, which skips its one-time code on a good verdict, and asks for the code otherwise.

Signing in and each sensitive action go the same way. The shop begins a `Check`, and answers with its nonce. The page
posts the agent's token to /verdict. If that does not confirm the person, it posts a code to /code.

service.py serves this, page/ and client.py are its clients, and test_shop.py tests it. The dicts stand in for your
database, and no handler awaits between reading one and writing it. Add your own limits on wrong passwords and codes.
"""

import logging
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Cookie, Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from standardwebhooks import Webhook
from starlette.middleware.body_limit import RequestBodyLimitMiddleware

from ppia.errors import Denied, PpiaError
from ppia.verdict import AsyncCarrierApi

PASSWORDS = {"alice": "invented-for-alice", "bob": "invented-for-bob"}  # stands in for your first factor
FIRST_ADDRESS = "12 Invented Lane, Exampleton"
CHECK_SECONDS = 300
SESSION_SECONDS = 8 * 3600
STAMPS_KEPT = 5  # for each person, who may have several devices

Action = Literal["sign-in", "change-address", "add-laptop", "new-phone"]
Answer = dict[str, Any]

log = logging.getLogger("shop")
router = APIRouter()


@dataclass
class User:
    name: str
    password: str
    address: str = FIRST_ADDRESS
    stamps: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class DeniedToken:
    """What the carrier signed for a sign-in that then needed the code. Nothing is done with it until that passes."""

    token: str
    nonce: str
    stamp: str


@dataclass(frozen=True)
class Check:
    """One action that waits for a verdict or a code. Its nonce confirms nothing else, and gets one try."""

    action: Action
    address: str = ""  # the new one, for "change-address"
    nonce: str = ""
    expires: float = 0
    code: str | None = None  # None while it waits for a verdict
    denied: DeniedToken | None = None


@dataclass
class Session:
    """Begins with the password. A nonce is seen by whatever listens on the agent's port, so it needs this cookie."""

    id: str
    user: User
    expires: float
    signed_in_by: str | None = None
    check: Check | None = None


@dataclass
class Shop:
    carrier: AsyncCarrierApi
    audience: str  # Fixed in your config. Taken from a request's Host or Origin, it would be the phisher's to choose.
    users: dict[str, User]
    send_code: Callable[[str, str, str], None]  # takes the user's name, the code, and why it is needed
    secret: str | None = None  # from `ppia-carrier app add AUDIENCE --manages`
    webhook: Webhook | None = None
    sessions: dict[str, Session] = field(default_factory=dict)
    events_seen: set[int] = field(default_factory=set)

    def start_session(self, user: User, response: Response, signed_in_by: str | None = None) -> Session:
        now = time.time()
        self.sessions = {key: each for key, each in self.sessions.items() if each.expires > now}
        session = Session(secrets.token_hex(16), user, now + SESSION_SECONDS, signed_in_by)
        self.sessions[session.id] = session
        response.set_cookie("session", session.id, httponly=True, secure=self.audience.startswith("https:"))
        return session

    def find_session(self, session_id: str) -> Session:
        session = self.sessions.get(session_id)
        if session is None or session.expires <= time.time():
            raise HTTPException(401, "you are signed out; sign in again")
        return session

    def end_sessions(self, name: str) -> None:
        self.sessions = {key: each for key, each in self.sessions.items() if each.user.name != name}

    def required_secret(self) -> str:
        if self.secret is None:
            raise HTTPException(501, "this shop manages no devices; start it with --app-secret")
        return self.secret


async def the_shop(request: Request) -> Shop:
    return request.app.state.shop


TheShop = Annotated[Shop, Depends(the_shop)]


async def any_session(shop: TheShop, session: Annotated[str, Cookie()] = "") -> Session:
    return shop.find_session(session)


AnySession = Annotated[Session, Depends(any_session)]


async def signed_in(session: AnySession) -> Session:
    if session.signed_in_by is None:
        raise HTTPException(401, "you are signed out; sign in again")
    return session


SignedIn = Annotated[Session, Depends(signed_in)]
Text = Annotated[str, Body(embed=True, max_length=8192)]


def same(given: str, expected: str) -> bool:
    return secrets.compare_digest(given.encode(), expected.encode())


def ask(session: Session, check: Check, step: str) -> Answer:
    session.check = replace(check, nonce=secrets.token_hex(16), expires=time.time() + CHECK_SECONDS)
    return {"next": step, "nonce": session.check.nonce}


def ask_for_code(shop: Shop, session: Session, check: Check, why: str) -> Answer:
    code = f"{secrets.randbelow(10**6):06}"
    shop.send_code(session.user.name, code, why)
    return ask(session, replace(check, code=code), "/code")


def begin(shop: Shop, session: Session, check: Check) -> Answer:
    # A verdict stands in for the code, so it must not be enough to replace the phone, or to add a source of verdicts.
    if check.action in ("add-laptop", "new-phone"):
        return ask_for_code(shop, session, check, check.action)
    return ask(session, check, "/verdict")


def spend(session: Session, nonce: str, *, with_code: bool) -> Check:
    check = session.check
    session.check = None
    if not check or check.nonce != nonce or check.expires <= time.time() or with_code != bool(check.code):
        raise HTTPException(403, "that nonce is spent or unknown; start again")
    return check


async def carry_out(shop: Shop, session: Session, check: Check, by: str, response: Response) -> Answer:
    user = session.user
    match check.action:
        case "sign-in":
            del shop.sessions[session.id]  # A cookie from before the sign-in is worth nothing after it.
            shop.start_session(user, response, by)
            return {"signed_in": user.name, "by": by}
        case "change-address":
            user.address = check.address
            return {"address": user.address, "by": by}
        case "add-laptop":
            invited = await shop.carrier.invite(user.name, secret=shop.required_secret())
            return {"invitation": invited.invitation}
        case "new-phone":
            # Reset your second factor here. Whoever has the old phone must keep nothing that its codes have earned.
            user.stamps = []
            shop.end_sessions(user.name)
            return {}


async def renew(shop: Shop, user: User, denied: DeniedToken) -> None:
    """Let the device learn the owner's new habits, if it is due. Only the code can show that they are the owner's."""
    if shop.secret is None:
        return
    try:
        await shop.carrier.renew(
            denied.token, secret=shop.secret, audience=shop.audience, nonce=denied.nonce, user=user.name
        )
    except PpiaError as error:  # Her sign-in stands, and her next code tries again.
        log.warning("No renewal for %s: %s", user.name, error)


@router.post("/password")
async def check_password(shop: TheShop, user: Text, password: Text, response: Response) -> Answer:
    if user not in shop.users or not same(password, shop.users[user].password):
        raise HTTPException(403, "wrong user or password")
    return begin(shop, shop.start_session(shop.users[user], response), Check("sign-in"))


@router.post("/verdict")
async def check_verdict(shop: TheShop, session: AnySession, nonce: Text, token: Text, response: Response) -> Answer:
    check = spend(session, nonce, with_code=False)
    user = session.user
    if not token:
        return ask_for_code(shop, session, check, "no-token")
    try:
        await shop.carrier.verify(token, audience=shop.audience, nonce=nonce, user=user.name, stamps=user.stamps)
    except Denied as denial:
        if denial.stamp:
            check = replace(check, denied=DeniedToken(token, nonce, denial.stamp))
        return ask_for_code(shop, session, check, denial.code)
    except PpiaError as error:
        return ask_for_code(shop, session, check, error.code)
    shop.find_session(session.id)  # An alarm or a new phone may have ended it while we waited.
    return await carry_out(shop, session, check, "verdict", response)


@router.post("/code")
async def check_code(shop: TheShop, session: AnySession, nonce: Text, code: Text, response: Response) -> Answer:
    check = spend(session, nonce, with_code=True)
    user = session.user
    if not check.code or not same(code, check.code):
        raise HTTPException(403, "wrong code; start again")
    if check.denied and check.denied.stamp not in user.stamps:
        user.stamps = [*user.stamps, check.denied.stamp][-STAMPS_KEPT:]
    answer = await carry_out(shop, session, check, "code", response)
    if check.denied:
        await renew(shop, user, check.denied)
    return answer


@router.post("/retry")
async def try_the_device_again(shop: TheShop, session: AnySession, nonce: Text) -> Answer:
    check = spend(session, nonce, with_code=True)
    return begin(shop, session, Check(check.action, check.address))


@router.post("/address")
async def change_address(shop: TheShop, session: SignedIn, address: Text) -> Answer:
    """Somebody else may have sat down since the sign-in, so a sensitive action asks again."""
    return begin(shop, session, Check("change-address", address))


@router.post("/new-phone")
async def move_to_a_new_phone(shop: TheShop, session: SignedIn) -> Answer:
    return begin(shop, session, Check("new-phone"))


@router.post("/add-laptop")
async def add_this_laptop(shop: TheShop, session: SignedIn) -> Answer:
    shop.required_secret()
    return begin(shop, session, Check("add-laptop"))


@router.get("/laptops")
async def list_laptops(shop: TheShop, session: SignedIn) -> list[str]:
    devices = await shop.carrier.devices(session.user.name, secret=shop.required_secret())
    return [each.device for each in devices]


@router.post("/lost-laptop")
async def lose_a_laptop(shop: TheShop, session: SignedIn, device: Text) -> Answer:
    # The carrier lets the shop revoke anybody's device, so whose it is must be checked here.
    if device not in await list_laptops(shop, session):
        raise HTTPException(404, "you have no such laptop")
    await shop.carrier.revoke(device, secret=shop.required_secret())
    shop.end_sessions(session.user.name)  # One of them may be open on that laptop.
    return {}


@router.get("/account")
async def show_account(session: SignedIn) -> Answer:
    return {"signed_in": session.user.name, "by": session.signed_in_by, "address": session.user.address}


@router.post("/sign-out")
async def sign_out(shop: TheShop, session: AnySession) -> Answer:
    del shop.sessions[session.id]
    return {}


@router.post("/events")
async def take_event(shop: TheShop, request: Request) -> None:
    """The carrier's webhook. A locked screen does not end a stranger's session, as he may have copied its cookie."""
    if shop.webhook is None:
        raise HTTPException(501, "this shop takes no events; start it with --webhook-secret")
    body = await request.body()
    try:
        event = shop.webhook.verify(body, dict(request.headers))
    except Exception:  # The library lets a malformed header raise other errors than its own.
        raise HTTPException(401, "that is not signed with our secret") from None
    # An event can come twice, and the second must not sign out an owner who has come back meanwhile.
    if event["type"] in ("alarm", "revoked") and event["data"]["id"] not in shop.events_seen:
        shop.events_seen.add(event["data"]["id"])
        shop.end_sessions(event["data"]["user"])


async def carrier_failed(request: Request, error: Exception) -> Response:
    log.warning("%s failed: %s", request.url.path, error)
    return JSONResponse({"detail": "laptops cannot be managed just now; try again later"}, 503)


async def bad_request(request: Request, error: Exception) -> Response:
    """FastAPI's own answer would quote the request, with its password."""
    return JSONResponse({"detail": "post the JSON that examples/client.py does"}, 422)


def create_app(shop: Shop) -> FastAPI:
    app = FastAPI(openapi_url=None, exception_handlers={PpiaError: carrier_failed, RequestValidationError: bad_request})
    app.state.shop = shop
    app.add_middleware(RequestBodyLimitMiddleware, max_body_size=16384)
    app.include_router(router)
    return app
