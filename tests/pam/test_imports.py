"""`ppia auth` and `ppia pam` run on every sudo. benchmarks/startup.py times them; this keeps the heavy imports out."""

import subprocess
import sys

HEAVY = {"cryptography.x509", "gmpy2", "http.client", "jwt", "msgspec", "pysodium", "rich", "ssl", "trio"}


def test_neither_command_imports_anything_heavy():
    script = "import sys, ppia.cli.auth, ppia.cli.pam, ppia.pam.helper; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "ppia.verdict" in loaded
    assert not HEAVY & loaded
