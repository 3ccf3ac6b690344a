"""Privacy-preserving implicit authentication: the library that the two daemons and the `ppia` command share.

The modules in this folder are public, and the folders below it are internal. `protocol` is the paper's protocol, for
use inside your own program. `client` asks the agent on this machine, `verdict` checks the carrier's signed answer and
calls the carrier, `testing` has a fake carrier for an application's tests, and `errors` has what they all raise.

To work on ppia itself, start at docs/architecture.md. Each folder's `__init__.py` says what that folder is for.
"""
