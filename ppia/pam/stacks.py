"""Reading a service's PAM lines as libpam does, and finding the mistakes in ppia's, for `ppia pam --check`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ppia.pam.caller import is_screen_locker

PAM_FOLDER = Path("/etc/pam.d")
# The four simple controls, as pam.conf(5) spells them out.
_CONTROLS = {
    "required": "success=ok ignore=ignore default=bad",
    "requisite": "success=ok ignore=ignore default=die",
    "sufficient": "success=done default=ignore",
    "optional": "success=ok default=ignore",
}
_LINE = r"\s*-?(\w+)\s+(\[[^]]*\]|\S+)\s+(.*\S)\s*"
# A verdict may take the place of a factor, which asks for a password, a code or a token.
_FACTORS = {
    *("unix", "sss", "ldap", "krb5", "winbind", "systemd_home", "userdb", "extrausers", "radius_auth"),
    *("oath", "google_authenticator", "u2f", "yubico", "duo", "pkcs11", "p11", "fprintd"),
}
# These decide nothing about the account. Any other module that can refuse is taken for a gate, such as pam_nologin.
_NO_GATES = {"deny", "permit", "env", "faildelay", "group", "cap", "echo", "warn", "ecryptfs", "mount"}


class Line(NamedTuple):
    path: Path
    on_success: str  # an action of pam.conf(5), such as "done", or the number of lines to skip
    on_failure: str
    module: str  # with its arguments
    can_refuse: bool  # whether any result of the module fails the stack
    substack: Path | None  # the one that it is in, which is all that a "done" ends

    @property
    def name(self) -> str:
        """Such as "unix", for pam_unix.so."""
        return Path(self.module.split()[0]).stem.removeprefix("pam_")

    @property
    def may_be_skipped(self) -> bool:
        """pam_faillock's `authfail` only counts a wrong password, and pam_exec with `expose_authtok` checks one."""
        if self.runs_ppia or {"authfail", "expose_authtok"} & set(self.module.split()):
            return True
        return self.name in _FACTORS or self.name in _NO_GATES

    @property
    def runs_ppia(self) -> bool:
        return bool(re.search(r"ppia\s+pam\b", self.module))

    @property
    def confirms(self) -> bool:
        return self.runs_ppia and "--confirm" in self.module.split()

    @property
    def asks(self) -> bool:
        return self.runs_ppia and not self.confirms


def _line(path: Path, control: str, module: str, substack: Path | None) -> Line:
    actions = dict(re.findall(r"(\w+)\s*=\s*(\w+)", _CONTROLS.get(control, control)))
    default = actions.get("default", "bad")
    can_refuse = bool({"bad", "die"} & {default, *actions.values()})
    # pam_exec reports every failure of its program as system_err.
    return Line(path, actions.get("success", default), actions.get("system_err", default), module, can_refuse, substack)


def read_stack(path: Path, kind: str, above: frozenset[Path] = frozenset(), substack: Path | None = None) -> list[Line]:
    """The lines of one kind, such as "auth", in a service's file and in those that it includes."""
    if path in above or not path.is_file():
        return []
    text = re.sub("#.*", "", path.read_text(errors="replace")).replace("\\\n", " ")
    stack = []
    for written in text.replace("@include", f"{kind} include").splitlines():
        parts = re.fullmatch(_LINE, written)
        if not parts or parts[1].lower() != kind:
            continue
        control = parts[2].lower()
        if control == "include":
            stack += read_stack(path.parent / parts[3], kind, above | {path}, substack)
        elif control == "substack":
            stack += read_stack(path.parent / parts[3], kind, above | {path}, path.parent / parts[3])
        else:
            stack.append(_line(path, control, parts[3], substack))
    return stack


def asks_ppia(service: Path) -> bool:
    return any(line.asks for line in read_stack(service, "auth"))


def lockers_with_ppia(folder: Path) -> list[str]:
    """The screen lockers that have ppia in their own file. Many include login's, which is no mistake."""
    lockers = sorted(path for path in folder.glob("*") if is_screen_locker(path.name))
    return [path.name for path in lockers if any(line.asks and line.path == path for line in read_stack(path, "auth"))]


def _skipped_by_a_verdict(asking: Line, below: list[Line]) -> list[Line]:
    """Of the lines below ppia's, those that a verdict skips and the password does not."""
    if asking.on_success.isdecimal():
        return below[: int(asking.on_success)]
    if asking.on_success != "done":
        return []
    skipped = []
    ended: set[Path | None] = set()
    for line in below:
        if None in ended or line.substack in ended:
            continue
        skipped.append(line)
        if line.name == "unix" and line.on_success == "done":
            ended.add(line.substack)
    return skipped


def _gates(lines: list[Line]) -> Iterator[Line]:
    """The lines that can keep an account out, whatever its password: by their control, or by a pam_deny below them."""
    for line, following in zip(lines, [*lines[1:], None], strict=False):
        jumps_a_denial = line.on_success.isdecimal() and following is not None and following.name == "deny"
        if (line.can_refuse or jumps_a_denial) and not line.may_be_skipped:
            yield line


def _gate_faults(stack: list[Line]) -> Iterator[str]:
    for index, line in enumerate(stack):
        if not line.asks:
            continue
        for gate in _gates(_skipped_by_a_verdict(line, stack[index + 1 :])):
            yield f"{line.path}: a verdict skips '{gate.module}' in {gate.path}; move ppia's line below that one"


def _auth_faults(stack: list[Line]) -> Iterator[str]:
    for index, line in enumerate(stack):
        if line.confirms:
            yield f"{line.path}: --confirm is on an auth line; move it to an account line"
        elif line.asks and line.on_failure in ("bad", "die"):
            yield (
                f"{line.path}: ppia's line is required, which shuts the owner out for good after one refusal; make it "
                "[success=1 default=ignore], above a module that asks for a code"
            )
        elif line.asks and line.on_success.isdecimal():
            rest = stack[index + 1 + int(line.on_success) :]
            if not rest or "pam_deny.so" in rest[0].module:
                yield (
                    f"{line.path}: a verdict skips the password, and ends in a refusal; put the code's module directly "
                    "below ppia's line, and the password's below that"
                )


def _account_faults(service: Path, stack: list[Line]) -> Iterator[str]:
    if not any(line.confirms for line in stack):
        yield (
            f"{service}: nothing confirms stamps, so no verdict would count after one refusal; add the account line "
            "with 'ppia pam --confirm'"
        )
    for index, line in enumerate(stack):
        if not line.confirms:
            continue
        if line.on_success not in ("ignore", "ok") or line.on_failure != "ignore":
            yield f"{line.path}: the --confirm line must not decide who gets in; make it [default=ignore]"
        elif any(earlier.on_success == "done" for earlier in stack[:index]):
            yield f"{line.path}: a sufficient line can skip the --confirm line; move that above the other account lines"


def faults(service: Path) -> Iterator[str]:
    """What is wrong with ppia's lines in a service, each with its cure. A service without them has no fault."""
    auth = read_stack(service, "auth")
    if is_screen_locker(service.name) and any(line.asks for line in auth):
        yield f"{service}: ppia opens no locked screen; take it out of this file, and {service.name} out of services"
        return
    yield from _auth_faults(auth)
    yield from _gate_faults(auth)
    if any(line.asks for line in auth):
        yield from _account_faults(service, read_stack(service, "account"))
