import json

import pytest

from tests.support import OWNER, expected_scores, operate, ppia, run_command, write_json
from tests.verdicts.support import api_url, ca_path

EXPECTED = "--audience", "shop", "--nonce", "n-1", "--user", "alice"


@pytest.fixture
def verify(issuer, tmp_path):
    (tmp_path / "jwks.json").write_text(issuer.jwks())

    def verify(*arguments, **options):
        return run_command("ppia", "verify", "--keys", "jwks.json", *EXPECTED, *arguments, cwd=tmp_path, **options)

    return verify


def test_what_auth_prints_is_verified_and_redeemed_once(carrier, owner, tmp_path):
    secret = operate(carrier, "app", "add", "command")[0]["secret"]
    (tmp_path / "secret").write_text(secret + "\r\n", "utf-16")
    asked = "--audience", "command", "--nonce", "n-1"
    token = ppia(owner, "auth", "--sample", write_json(tmp_path / "sample.json", OWNER), *asked).stdout
    port = "--keys", api_url(carrier), "--ca", ca_path(carrier), "--redeem", tmp_path / "secret"
    first, second = (ppia(owner, "verify", *port, *asked, "--user", owner.user, "--json", stdin=token) for _ in "12")
    assert (first.returncode, json.loads(first.stdout)["scores"]) == (0, expected_scores(OWNER))
    assert (second.returncode, json.loads(second.stdout)["error"]) == (1, "inactive")


def test_a_token_saved_on_windows_reads_like_a_clean_one(issuer, verify):
    done = verify(stdin=f"\ufeff{issuer.token()}\r\n")
    assert (done.returncode, done.stdout) == (0, "Good: alice on device d-1.\n")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--user", "bob"], 1, "another user"),
        (["--issuer", "ppia://other"], 1, "another issuer"),
        (["--nonce", ""], 2, "nonce is missing"),
        (["--keys", "absent.json"], 2, "cannot read absent.json"),
        (["--redeem", "secret"], 2, "https://"),
    ],
)
def test_a_failure_is_one_line_and_its_exit_status(issuer, verify, arguments, status, cause):
    done = verify(issuer.token(), *arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1)
    assert cause in done.stderr


def test_no_token_is_bad_input_and_no_carrier_is_no_decision(issuer, verify, sandbox, carrier):
    assert verify(stdin="\n").returncode == 2
    down = verify(issuer.token(), "--keys", f"https://{sandbox.reserve_address()}", "--ca", ca_path(carrier))
    assert (down.returncode, "cannot reach the carrier" in down.stderr) == (3, True)
