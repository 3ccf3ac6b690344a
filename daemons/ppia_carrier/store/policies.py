"""Every shape that devices have enrolled under, each with the rule now in force for it."""

import hashlib

import msgspec
from sqlalchemy import Connection, select

from ppia.features.policy import Policy, PolicyShape, Rule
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


def put_in_force(connection: Connection, current: Policy) -> str:
    """Store the policy, and carry its rule over to older shapes as far as it applies. Returns its id."""
    serialise(connection)
    current_id = None
    for policy_id, stored in load_all(connection).items():
        rule = stored.following(current).rule
        if rule != stored.rule:
            connection.execute(policies.update().where(policies.c.id == policy_id), {"rule": msgspec.json.encode(rule)})
        if stored.shape == current.shape:
            current_id = policy_id
    if current_id is None:
        shape = msgspec.json.encode(current.shape)
        current_id = hashlib.sha256(shape).hexdigest()[:32]
        connection.execute(
            policies.insert(), {"id": current_id, "shape": shape, "rule": msgspec.json.encode(current.rule)}
        )
    return current_id
