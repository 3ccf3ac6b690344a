"""The helper that pam_exec runs, so that sudo or a login screen can ask whether the owner is at the machine.

The helper usually runs as root, and it can trust neither of the two parties that it deals with. The caller may be
another user, or somebody far away, who hopes to pass because the owner is at the desk. The agent belongs to the user,
who can put any program in its place. So the helper first works out who is asking, and then believes only a verdict
that the carrier signed for this one attempt.

Start at `entry.py`, which is the process. It loads pam.toml (`config.py`) and hands the attempt to `helper.py`, which
checks the caller (`caller.py`), asks the agent and verifies the answer. After a refusal, a verdict counts only once a
password or a code has confirmed its stamp: `stamps.py` keeps those, and `application.py` ties one to its sign-in.
`stacks.py` reads /etc/pam.d, for `ppia pam --check`.

All of this runs on every sudo, so it must start quickly: nothing here imports click, trio, msgspec or ssl.
"""
