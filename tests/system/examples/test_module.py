"""js/ppia.js under Node.js, whose fetch is replaced: the answers and silences that a real agent never gives."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.support.browsers import installed

MODULE = Path(__file__).parents[3] / "js" / "ppia.js"
GOOD = 'Response.json({ decision: "accept", token: "t" })'
NEVER = "new Promise(() => {})"
LONG = "timeout: 3_600_000"  # if the module waited for this, or left its timer running, the test would time out


def request_verdict(fetch, options):
    script = f"""
        import {{ requestVerdict }} from "{MODULE.as_uri()}";
        globalThis.fetch = async (url, init) => {fetch};
        console.log(JSON.stringify(await requestVerdict("n", {{ {options} }})));
    """
    command = [installed("node"), "--input-type=module"]
    return json.loads(subprocess.check_output(command, input=script, text=True, timeout=60))


@pytest.mark.parametrize(
    ("fetch", "options", "expected"),
    [
        (f'url === "http://127.0.0.1:7445/verdict" && init.credentials === "omit" && {GOOD}', LONG, "t"),
        (f'url.includes(":2/") ? {GOOD} : {NEVER}', f"ports: [1, 2], {LONG}", "t"),
        ('Promise.reject(new TypeError("blocked"))', LONG, None),
        ('new Response("<h1>Another program</h1>")', LONG, None),
        ('Response.json({ decision: "reject", token: "ticket" }, { status: 403 })', LONG, "ticket"),
        ('Response.json({ decision: "reject" }, { status: 403 })', LONG, None),
        ('Response.json({ decision: "reject", token: "t" })', LONG, None),
        ('Response.json({ decision: "accept", token: "t" }, { status: 403 })', LONG, None),
        ('Response.json({ decision: "accept", token: {} })', LONG, None),
        (NEVER, "timeout: 1", None),
        ("new Response(new ReadableStream())", "timeout: 1", None),
        (NEVER, f"signal: AbortSignal.timeout(1), {LONG}", None),
        (GOOD, "signal: AbortSignal.abort()", None),
    ],
)
def test_a_token_or_quickly_nothing(fetch, options, expected):
    assert request_verdict(fetch, options) == expected
