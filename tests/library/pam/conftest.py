import pytest

from tests.library.pam.programs import Programs, why_no_programs
from tests.support.pam_machine import new_machine, why_no_machine
from tests.support.stand_in import accept, stand_in
from tests.support.verdicts import Issuer


@pytest.fixture(scope="session")
def issuer(tmp_path_factory):
    return Issuer(tmp_path_factory.mktemp("issuer"))


@pytest.fixture
def machine(issuer):
    if reason := why_no_machine():
        pytest.skip(reason)
    with new_machine() as machine:
        machine.write("etc/jwks.json", issuer.jwks())
        yield machine


@pytest.fixture
def programs(machine):
    if reason := why_no_programs():
        pytest.skip(reason)
    return Programs(machine)


@pytest.fixture
def agent(machine, issuer):
    """The owner is at the machine: every request gets a good verdict."""

    def answer(request):
        yield accept(request, issuer.token(aud=request["audience"], nonce=request["nonce"]))

    with stand_in(machine.socket_path, answer) as agent:
        yield agent
