"""Every shape that devices have enrolled under, each with the rule now in force for it.

Decisions read the rule from here, and not from the policy file, so all carriers on one store judge alike. Only a
carrier that serves puts a file's policy in force. Each change gets an audit row with the rule before and after.

Thresholds belong to a model and a kind of sample. A device that enrolled by version 1 of the protocol has an earlier
model, and sends whole windows. So when a rule with doubt takes the place of one without, such devices keep the old one.
"""

import hashlib
import time

import msgspec
from sqlalchemy import Connection, select

from ppia.decisions.judgement import Budgets
from ppia.features.policy import Policy, PolicyShape, Rule
from ppia_carrier.store import audit, settings
from ppia_carrier.store.database import serialise
from ppia_carrier.store.schema import policies


def load_all(connection: Connection) -> dict[str, Policy]:
    return {
        row.id: Policy(msgspec.json.decode(row.shape, type=PolicyShape), msgspec.json.decode(row.rule, type=Rule))
        for row in connection.execute(select(policies))
    }


def load_shape(connection: Connection, policy_id: str) -> PolicyShape:
    shape = connection.execute(select(policies.c.shape).where(policies.c.id == policy_id)).scalar_one()
    return msgspec.json.decode(shape, type=PolicyShape)


def in_force(connection: Connection) -> Policy | None:
    """The policy that a carrier last put in force, if the store says which that was."""
    return load_all(connection).get(settings.get(connection, settings.POLICY_IN_FORCE) or "")


def put_in_force(connection: Connection, current: Policy) -> str:
    """Store the policy, and carry its rule over to older shapes as far as it applies. Returns its id."""
    serialise(connection)
    stored, previous_id = load_all(connection), settings.get(connection, settings.POLICY_IN_FORCE)
    matching = [policy_id for policy_id, policy in stored.items() if policy.shape == current.shape]
    if matching:
        current_id = previous_id if previous_id is not None and previous_id in matching else matching[0]
    else:
        shape = msgspec.json.encode(current.shape)
        current_id = hashlib.sha256(shape).hexdigest()[:32]
        row = {"id": current_id, "shape": shape, "rule": msgspec.json.encode(current.rule)}
        connection.execute(policies.insert(), row)
        if stored:  # A store's first policy changes nothing, for nobody could enrol before it.
            audit.append(connection, time.time(), audit.PolicyChange(current_id, True, current.rule, None))
    for policy_id, policy in stored.items():
        rule, offered = policy.following(current).rule, policy_id == current_id
        this_row = policies.update().where(policies.c.id == policy_id)
        if not current.rule.doubt and not rule.doubt:
            connection.execute(this_row, {"rule_before_doubt": None})
        elif not policy.rule.doubt:
            before = {"rule_before_doubt": msgspec.json.encode(policy.rule)}
            connection.execute(this_row.where(policies.c.rule_before_doubt.is_(None)), before)
        if rule != policy.rule:
            connection.execute(this_row, {"rule": msgspec.json.encode(rule)})
        if rule != policy.rule or (offered and previous_id not in (None, current_id)):
            audit.append(connection, time.time(), audit.PolicyChange(policy_id, offered, rule, policy.rule))
    settings.put(connection, settings.POLICY_IN_FORCE, current_id)
    return current_id


def audit_lockout(connection: Connection, rule: Budgets) -> None:
    """Write an audit row if a carrier now limits guesses otherwise than the last one did."""
    serialise(connection)
    stored = settings.get(connection, settings.LOCKOUT_IN_FORCE)
    if stored is not None and (was := msgspec.json.decode(stored)) != rule._asdict():
        audit.append(connection, time.time(), audit.BudgetsChange(rule._asdict(), was))
    settings.put(connection, settings.LOCKOUT_IN_FORCE, msgspec.json.encode(rule._asdict()).decode())
