"""`ppia-agent guard USER`: sets up, or removes, an agent that the person at the desk cannot switch off.

A guarded agent is the ordinary agent, run by `ppia-guard@.service` under an account of its own. Everything that guards
it is the operating system's doing: the account, the owners and modes of its files, and the unit's sandbox. This package
only puts those in place, and none of it runs afterwards.

- `layout` says what one person's guard is called and where its files are.
- `system` changes the machine. Each step can be repeated, so the cure for a failure is to run the command again.
- `own_keys` has the carrier retire the keys of the person's own agent.
- `polkit` writes the actions that let it ask for the person's password.
- `command` is the command line, and tells the person what will be watched.

The guard never takes over the keys of the person's own agent. The person could read those, so a visitor may have a
copy. They are retired, the guard starts with none, and the person enrols again.
"""
