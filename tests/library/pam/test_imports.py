"""`ppia auth` and `ppia pam` run on every sudo. benchmarks/startup.py times them; this keeps the heavy imports out."""

import subprocess
import sys

HEAVY = {"cryptography.x509", "gmpy2", "http.client", "httpx", "jwt", "msgspec", "pysodium", "rich", "ssl", "trio"}


def test_neither_command_imports_anything_heavy():
    script = "import sys, ppia.cli.auth, ppia.cli.pam, ppia.pam.helper; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "ppia.verdict" in loaded
    assert not HEAVY & loaded
    assert not {"anyio", "asyncio", "ppia.wire.key_cache"} & loaded


def test_confirming_imports_no_more_than_it_needs():
    """The account line also runs when sudo asks nobody, as within its timestamp."""
    command = [sys.executable, "-I", "-X", "importtime", "-m", "ppia", "pam", "--confirm"]
    lines = subprocess.run(command, env={}, capture_output=True, text=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "ppia.pam.stamps" in loaded
    assert not {"click", "cryptography", "ppia.client", "ppia.pam.config"} & loaded
