"""Commands about people and their devices."""

import math
import time
from pathlib import Path
from typing import Any

import click
from sqlalchemy import Connection

from ppia.clock import timestamp
from ppia.commands import example, json_option
from ppia.errors import BadInput
from ppia.features.policy import PolicyShape
from ppia.features.policy_file import check_threshold, load_policy
from ppia.inputs.names import unknown_name
from ppia.inputs.numbers import parse_duration, parse_whole
from ppia.wire.invitation import Invitation, encode_invitation
from ppia_carrier.cli.common import checked_name, config_option, report, report_rows, transaction
from ppia_carrier.config import load_config
from ppia_carrier.keys import Keys
from ppia_carrier.lockout import Strikes
from ppia_carrier.store import audit, devices, invitations, policies
from ppia_carrier.store.devices import Device


def _nobody(who: str) -> BadInput:
    return BadInput(f"'{who}' is neither an active device nor a user who has one; see 'ppia-carrier devices'")


def _active(connection: Connection, who: str) -> list[Device]:
    return [device for device in devices.matching(connection, who, lock=True) if device.revoked_at is None]


@click.command(epilog=example("ppia-carrier invite alice --expires 8d"))
@click.argument("users", metavar="USER...", nargs=-1, required=True)
@click.option("--expires", default="24h", show_default=True, help="How long it is good. It must outlast any learning.")
@config_option
@json_option
def invite(users: tuple[str, ...], expires: str, config_path: Path, as_json: bool) -> None:
    """Print a single-use invitation for each USER. Whoever holds it can enrol as that user, so send it privately."""
    config, seconds, now = load_config(config_path), parse_duration(expires), time.time()
    names = [checked_name(user, "a user's name") for user in users]
    if any(map(devices.ID_PATTERN.fullmatch, names)):
        raise BadInput("that is a device's id; invite its user instead")
    authority = Keys.load(config.keys).authority.certificate_der
    with transaction(config_path, write=True) as connection:
        tokens = [invitations.create(connection, name, now, seconds) for name in names]
    for name, token in zip(names, tokens, strict=True):
        text = encode_invitation(Invitation(str(config.address), authority, token))
        report(as_json, {"user": name, "invitation": text, "expires": timestamp(now + seconds)}, text)


def _describe(device: Device, shape: PolicyShape, current: PolicyShape, now: float) -> dict[str, Any]:
    locked_for = math.ceil(device.strikes.locked_for(now))
    return {
        "device": device.id,
        "user": device.user,
        "state": "revoked" if device.revoked_at else "locked" if locked_for else "active",
        "suite": shape.suite,
        "enrolled": timestamp(device.enrolled_at),
        "last_attempt": timestamp(device.last_attempt_at) if device.last_attempt_at else None,
        "failures": device.strikes.failures,
        "locked_for": locked_for,
        "due_for_re_enrolment": shape != current and not device.revoked_at,
        "thresholds": device.thresholds,
    }


@click.command("devices", epilog=example("ppia-carrier devices --due"))
@click.argument("who", metavar="[USER_OR_DEVICE]", required=False)
@click.option("--due", is_flag=True, help="Only those enrolled under another shape than the policy's.")
@config_option
@json_option
def list_devices(who: str | None, due: bool, config_path: Path, as_json: bool) -> None:
    """List enrolled devices."""
    current, now = load_policy(load_config(config_path).policy).shape, time.time()
    with transaction(config_path, write=False) as connection:
        found = devices.matching(connection, who and checked_name(who, "a name"))
        stored = policies.load_all(connection)
        rows = (_describe(device, stored[device.policy_id].shape, current, now) for device in found)
        widths = {"device": 18, "user": 16, "state": 7, "suite": 9, "enrolled": 20, "last_attempt": 20}
        report_rows(as_json, (row for row in rows if row["due_for_re_enrolment"] or not due), widths, "No devices.")


@click.command(epilog=example("ppia-carrier revoke d-3f9c0a1b2c4d5e6f", "ppia-carrier revoke alice"))
@click.argument("who", metavar="USER_OR_DEVICE")
@config_option
@json_option
def revoke(who: str, config_path: Path, as_json: bool) -> None:
    """Shut out one device, or all of a user's devices and unused invitations, at once and for good."""
    who, now = checked_name(who, "a name"), time.time()
    with transaction(config_path, write=True) as connection:
        # Invitations first: an enrolment that is spending one finishes, and its device is then found.
        if withdrawn := invitations.withdraw(connection, who):
            audit.append(connection, now, "withdraw", who, invitations=withdrawn)
        found = _active(connection, who)
        if not found and not withdrawn:
            raise _nobody(who)
        for device in found:
            devices.revoke(connection, device, now)
    ids = [device.id for device in found]
    line = f"Revoked {', '.join(ids) or 'no device'}" + (f"; invitations withdrawn: {withdrawn}." if withdrawn else ".")
    report(as_json, {"revoked": ids, "invitations_withdrawn": withdrawn}, line)


@click.command(epilog=example("ppia-carrier unlock alice"))
@click.argument("who", metavar="USER_OR_DEVICE")
@config_option
@json_option
def unlock(who: str, config_path: Path, as_json: bool) -> None:
    """End a lock-out, and forget the failures that led to it."""
    with transaction(config_path, write=True) as connection:
        if not (found := _active(connection, checked_name(who, "a name"))):
            raise _nobody(who)
        for device in found:
            devices.update(connection, device.id, **Strikes()._asdict())
            audit.append(connection, time.time(), "unlock", device.user, device.id)
    ids = [device.id for device in found]
    report(as_json, {"unlocked": ids}, f"Unlocked {', '.join(ids)}.")


def _parse_thresholds(settings: tuple[str, ...], shape: PolicyShape) -> dict[str, int]:
    parsed = {}
    for setting in settings:
        name, equals, number = setting.partition("=")
        if not equals:
            raise BadInput(f"write '{setting}' as FEATURE=NUMBER")
        if name not in shape.features:
            raise unknown_name("this device", "feature", name, shape.features)
        parsed[name] = parse_whole(number)
        check_threshold(shape.features[name], parsed[name])
    return parsed


@click.command(epilog=example("ppia-carrier thresholds d-3f9c0a1b2c4d5e6f sites=9 typing=60"))
@click.argument("device_id", metavar="DEVICE")
@click.argument("settings", metavar="[FEATURE=NUMBER]...", nargs=-1)
@click.option("--clear", is_flag=True, help="First go back to the policy's thresholds.")
@config_option
@json_option
def thresholds(device_id: str, settings: tuple[str, ...], clear: bool, config_path: Path, as_json: bool) -> None:
    """Show or set one device's at_least and at_most. They last until it enrols again."""
    with transaction(config_path, write=True) as connection:
        device = next(
            (each for each in _active(connection, checked_name(device_id, "an id")) if each.id == device_id), None
        )
        if device is None:
            raise BadInput(f"'{device_id}' is not the id of an active device; see 'ppia-carrier devices'")
        own = {} if clear else device.thresholds
        own = own | _parse_thresholds(settings, policies.load_shape(connection, device.policy_id))
        if own != device.thresholds:
            devices.update(connection, device.id, thresholds=own)
            audit.append(connection, time.time(), "thresholds", device.user, device.id, thresholds=own)
    in_force = device.rule.thresholds | own
    line = ", ".join(f"{name}={value} ({'its own' if name in own else 'policy'})" for name, value in in_force.items())
    report(as_json, {"device": device.id, "thresholds": in_force, "own": own}, line)
