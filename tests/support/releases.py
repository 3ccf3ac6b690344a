"""The commits of earlier releases."""

RELEASES = {"0.2.0": "5126c9f", "0.3.0": "769ff47"}
NO_HISTORY = "this copy of ppia lacks the git history that holds the released code"
