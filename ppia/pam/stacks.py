"""Reading a service's PAM lines as libpam does, and finding the mistakes in ppia's, for `ppia pam --check`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PAM_FOLDER = Path("/etc/pam.d")
# The four simple controls, as pam.conf(5) spells them out.
_CONTROLS = {
    "required": "success=ok ignore=ignore default=bad",
    "requisite": "success=ok ignore=ignore default=die",
    "sufficient": "success=done default=ignore",
    "optional": "success=ok default=ignore",
}
_LINE = r"\s*-?(\w+)\s+(\[[^]]*\]|\S+)\s+(.*\S)\s*"


class Line(NamedTuple):
    path: Path
    on_success: str  # an action of pam.conf(5), such as "done", or the number of lines to skip
    on_failure: str
    module: str  # with its arguments

    @property
    def runs_ppia(self) -> bool:
        return bool(re.search(r"ppia\s+pam\b", self.module))

    @property
    def confirms(self) -> bool:
        return self.runs_ppia and "--confirm" in self.module.split()

    @property
    def asks(self) -> bool:
        return self.runs_ppia and not self.confirms


def _line(path: Path, control: str, module: str) -> Line:
    actions = dict(re.findall(r"(\w+)\s*=\s*(\w+)", _CONTROLS.get(control, control)))
    default = actions.get("default", "bad")
    # pam_exec reports every failure of its program as system_err.
    return Line(path, actions.get("success", default), actions.get("system_err", default), module)


def read_stack(path: Path, kind: str, above: frozenset[Path] = frozenset()) -> list[Line]:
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
        if control in ("include", "substack"):
            stack += read_stack(path.parent / parts[3], kind, above | {path})
        else:
            stack.append(_line(path, control, parts[3]))
    return stack


def asks_ppia(service: Path) -> bool:
    return any(line.asks for line in read_stack(service, "auth"))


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
    yield from _auth_faults(auth)
    if any(line.asks for line in auth):
        yield from _account_faults(service, read_stack(service, "account"))
