"""An agent that serves a person from another account. Here it runs as root, for the account nobody."""

import pytest

from ppia.errors import Unavailable
from ppia.lab.trial.sandbox import toml_text
from tests.support import OWNER, PROFILE, STRANGER, attempts, invite, new_user, ppia, write_json
from tests.support.accounts import NOBODY, acting_as
from tests.support.services import as_root

pytestmark = as_root


@pytest.fixture
def guarded(sandbox, carrier):
    values = write_json(sandbox.folder / "values.json", PROFILE)
    sources = {
        f"sources.{name}.{key}": value for name in PROFILE for key, value in (("kind", "file"), ("path", values))
    }
    agent = sandbox.agent(toml_text({"serves": "nobody"} | sources))
    for folder in (sandbox.folder, agent.folder):
        folder.chmod(0o711)
    agent.user = new_user()
    invitation = invite(carrier, agent.user)
    with acting_as(NOBODY):
        agent.client.enroll(invitation)
    return agent


def assert_forbidden(uid, call, *arguments, **options):
    with acting_as(uid), pytest.raises(Unavailable) as refusal:
        call(*arguments, **options)
    assert refusal.value.code == "forbidden"


def test_the_person_can_ask_but_neither_send_nor_see_values(guarded, carrier):
    client, invitation = guarded.client, invite(carrier, guarded.user)
    for uid in (NOBODY, 0):
        assert_forbidden(uid, client.authenticate, OWNER)
        assert_forbidden(uid, client.authenticate, {"sites": []})
        assert_forbidden(uid, client.sample)
        assert_forbidden(uid, client.enroll, invitation, STRANGER)
        assert_forbidden(uid, client.enroll, invitation, STRANGER, learn=60)
    assert_forbidden(NOBODY - 1, client.status)
    assert not attempts(carrier, guarded.user)
    with acting_as(NOBODY):
        assert client.authenticate()
        status = client.status()
        assert client.enroll(invitation)["device"] == status["device"]
    assert status["guarded"]
    assert not [value for value in PROFILE["sites"] if value in str(status)]
    assert "Guarded:" in ppia(guarded, "status").stdout


def test_only_root_can_move_it_to_another_carrier_or_user(guarded, carrier, paillier_carrier):
    colleague = new_user()
    for invitation in (invite(paillier_carrier, guarded.user), invite(carrier, colleague)):
        assert_forbidden(NOBODY, guarded.client.enroll, invitation)
        assert_forbidden(NOBODY, guarded.client.enroll, invitation, learn=60)
    assert guarded.client.status()["user"] == guarded.user
    assert guarded.client.enroll(invitation, keep_user=False)["user"] == colleague


def test_a_reload_cannot_change_whom_it_serves(guarded):
    guarded.config_path.write_text("")
    assert "a change of serves needs a restart" in guarded.reload()
    assert_forbidden(NOBODY, guarded.client.sample)
