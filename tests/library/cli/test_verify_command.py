import json

import pytest

from tests.support import OWNER, STRANGER, enrolled_agent, expected_scores, operate, ppia, run_command, write_json
from tests.support.verdicts import api_url, ca_path

EXPECTED = "--audience", "shop", "--nonce", "n-1", "--user", "alice"
STAMP = "5a" * 16
OTHER_STAMP = "07" * 16


@pytest.fixture
def verify(issuer, tmp_path):
    (tmp_path / "jwks.json").write_text(issuer.jwks())

    def verify(*arguments, **options):
        return run_command("ppia", "verify", "--keys", "jwks.json", *EXPECTED, *arguments, cwd=tmp_path, **options)

    return verify


def test_what_auth_prints_gives_a_stamp_and_with_that_is_redeemed_once(sandbox, carrier, tmp_path):
    agent = enrolled_agent(sandbox, carrier)
    secret = operate(carrier, "app", "add", "command")[0]["secret"]
    (tmp_path / "secret").write_text(secret + "\r\n", "utf-16")
    asked = "--audience", "command", "--nonce", "n-1"
    port = "--keys", api_url(carrier), "--ca", ca_path(carrier), "--redeem", tmp_path / "secret"

    def auth(sample):
        return ppia(agent, "auth", "--sample", write_json(tmp_path / "sample.json", sample), *asked)

    def redeem(token, *stamps):
        done = ppia(agent, "verify", *port, *asked, "--user", agent.user, *stamps, "--json", stdin=token)
        return done.returncode, json.loads(done.stdout)

    refusal = auth(STRANGER)
    assert (refusal.returncode, refusal.stderr) == (1, "Rejected.\n")
    status, denial = redeem(refusal.stdout)
    assert (status, denial["error"]) == (1, "refused")

    token = auth(OWNER).stdout
    stamps = "--stamp", denial["stamp"], "--stamp", OTHER_STAMP
    status, verdict = redeem(token, *stamps)
    assert (status, verdict["scores"]) == (0, expected_scores(OWNER))
    status, denial = redeem(token, *stamps)
    assert (status, denial["error"], denial["stamp"]) == (1, "inactive", None)


def test_a_person_is_shown_the_stamp_but_only_of_this_sign_in(issuer, verify):
    inner = {"sub": "alice", "aud": "shop", "nonce": "n-1", "stamp": STAMP}
    token = issuer.token(sub=None, aud=None, nonce=None, stamped=inner)
    done = verify(token, "--stamp", OTHER_STAMP)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert f"--stamp {STAMP}" in done.stderr
    foreign = verify(token, "--nonce", "n-2", "--json")
    assert (foreign.returncode, STAMP in foreign.stdout + foreign.stderr) == (1, False)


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
