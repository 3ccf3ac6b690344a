"""`ppia rhythm`: what recorded typing says about a model and a policy, and fitting a model on it."""

import importlib.util
from collections.abc import Mapping
from pathlib import Path

import click

from ppia.cli.common import progress_bar
from ppia.common.commands import FILE, LazyGroup, example, json_option, print_json, warn
from ppia.common.output import listing
from ppia.errors import BadInput, missing_extra, os_reason, printable
from ppia.inputs.names import unknown_name
from ppia.lab.rhythm.keystrokes import SplitAfter, Typing, blocks_of, read_keystrokes
from ppia.rhythm import FEATURE, PRESET
from ppia.rhythm.model import SHIPPED_MODEL, load_model

rhythm = LazyGroup(
    "rhythm",
    "Measure typing rhythm on recorded keystrokes, and fit a model.\n\n"
    "A keystroke file is a table with the columns user, session, key, press and release: an evdev code, and "
    "milliseconds since the session began. docs/rhythm.md describes it.",
    {name: f"{__name__}:{name}" for name in ("records", "fit", "takeovers", "watch", "replay")},
)

_files = click.argument("files", type=FILE, metavar="KEYS.csv...", nargs=-1, required=True)
_model = click.option(
    "--model", "model_path", type=FILE, metavar="FILE", default=SHIPPED_MODEL, help="Default: the model that ships."
)
_policy = click.option(
    "--policy", "policy_path", type=FILE, metavar="FILE", default=PRESET, help="Default: the typing preset."
)
_learn = click.option(
    "--learn",
    type=click.IntRange(min=1),
    metavar="KEYS",
    help="Learn from this many keys of text. Default: from the first half of each user's sessions.",
)
_offline = click.option("--offline", is_flag=True, help="The carrier never answers after the enrolment.")


def _users(path: Path, learn: int | None) -> Mapping[str, Typing]:
    users = read_keystrokes(path)
    return SplitAfter(users, learn) if learn else users


def _two_users(users: Mapping[str, Typing], path: Path, *names: str) -> list[Typing]:
    for name in names:
        if name not in users:
            raise unknown_name(str(path), "user", name, users)
    return [users[name] for name in names]


def _each_once(files: tuple[Path, ...]) -> None:
    if len({path.resolve() for path in files}) < len(files):
        raise BadInput("a keystroke file is named twice, which would count its users twice")


def _warn_of_users(path: Path, names: list[str], what: str) -> None:
    if names:
        more = f" and {len(names) - 10} more" if len(names) > 10 else ""
        warn(f"{path}: {what}: {', '.join(names[:10])}{more}")


@click.command(epilog=example("ppia rhythm records keys.csv > records.jsonl"))
@click.argument("keys", type=FILE, metavar="KEYS.csv")
@_model
@_learn
@listing()
def records(keys: Path, model_path: Path, learn: int | None) -> None:
    """Print records for 'ppia calibrate', as JSON Lines.

    The first half of a user's sessions gives a profile. The rest gives a sample for each window that could earn a
    verdict.
    """
    from ppia.lab.rhythm.evidence import windows

    model, users = load_model(model_path), _users(keys, learn)
    no_profile, no_sample = [], []
    for user, typing in users.items():
        learnt, window = blocks_of(typing.learning), None
        if len(learnt) < model.window_blocks:
            no_profile.append(user)
        else:
            print_json({"user": user, "role": "profile", FEATURE: model.profile(learnt)})
        for window in windows(model, typing.later):
            print_json({"user": user, "role": "sample", "sample": window.keystrokes, FEATURE: window.traits})
        if window is None:
            no_sample.append(user)
    _warn_of_users(keys, no_profile, "no profile, because the first half of the sessions does not fill a window")
    _warn_of_users(keys, no_sample, "no sample, because the later sessions do not fill a window")
    if len(no_profile) == len(no_sample) == len(users):
        raise BadInput(f"{keys}: nobody types enough to fill a window; check that the times are in milliseconds")


@click.command(epilog=example("ppia rhythm fit office.csv support.csv --output model.json"))
@_files
@click.option("--output", type=FILE, metavar="FILE", required=True, help="Where to write the model.")
@click.option("--credit", default="", metavar="TEXT", help="Whose data this is. The model carries it.")
def fit(files: tuple[Path, ...], output: Path, credit: str) -> None:
    """Fit a model on a population's typing.

    The same files give the same model. It suits people like these, on keyboards like theirs.
    """
    if importlib.util.find_spec("numpy") is None:
        raise missing_extra("fitting a model", "fit")
    from ppia.common.files import write_atomically
    from ppia.lab.rhythm.fitting import fit_model

    _each_once(files)
    if output.resolve() in [path.resolve() for path in files]:
        raise BadInput(f"the model would overwrite the keystrokes in {output}; choose another --output")
    if not output.parent.is_dir() or (output.exists() and not output.is_file()):
        raise BadInput(f"cannot write {output}: name a file in a folder that exists")
    users = [read_keystrokes(path) for path in files]
    with progress_bar("Fitting") as progress:
        fitted = fit_model(users, printable(credit, 2000), progress)
    for path, names in zip(files, fitted.left_out, strict=True):
        _warn_of_users(path, names, "left out for too little typing")
    try:
        write_atomically(output, fitted.data, 0o644)
    except OSError as error:
        raise BadInput(f"cannot write {output}: {os_reason(error)}") from None
    click.echo(printable(f"Fitted on {fitted.users} users, and wrote {output}."))
    click.echo("Choose its thresholds with 'ppia rhythm takeovers --model', on users that it has not seen.")


@click.command(
    epilog=example(
        "ppia rhythm takeovers keys.csv --plot takeovers.png",
        "ppia rhythm takeovers keys.csv --owner b00 --then b02 --json",
    )
)
@_files
@_policy
@_model
@_learn
@_offline
@click.option("--plot", type=FILE, metavar="FILE", help="Draw the locks and the scores: .png, .svg or .pdf.")
@click.option("--owner", metavar="USER", help="With --then: list the checks of this one takeover, as 'replay' does.")
@click.option("--then", metavar="USER", help="The user who takes over from --owner.")
@json_option
@listing()
def takeovers(
    files: tuple[Path, ...],
    policy_path: Path,
    model_path: Path,
    learn: int | None,
    offline: bool,
    plot: Path | None,
    owner: str | None,
    then: str | None,
    as_json: bool,
) -> None:
    """Measure how soon a takeover is locked, and how often an owner is.

    Each user's typing is spliced with that of the others in the same file, in plaintext and on this machine. The
    figures are too good for users that the model was fitted on.
    """
    from ppia.common.plots import check_can_plot
    from ppia.features.policy_file import load_policy
    from ppia.lab.rhythm import report
    from ppia.lab.rhythm.desk import describe_rule, rhythm_shape, watch_checks
    from ppia.lab.rhythm.evidence import measure

    _each_once(files)
    model, policy = load_model(model_path), load_policy(policy_path)
    shape = rhythm_shape(policy)
    if shape.size > model.directions:
        warn(f"the policy's size is {shape.size}, but the model gives only {model.directions} traits")

    if owner is not None or then is not None:
        if owner is None or then is None or len(files) > 1 or plot or offline:
            raise BadInput("--owner and --then go together, with one keystroke file and without --plot or --offline")
        first, second = _two_users(_users(files[0], learn), files[0], owner, then)
        checks = watch_checks(model, policy, first, second)
        for check in checks:
            if as_json:
                print_json(check.as_json())
            else:
                typist = printable(owner if check.keystrokes <= len(first.later) else then)
                outcome = "lock" if check.locked else "accept"
                outcome += f"  doubt {check.doubt}" if check.doubt else ""
                click.echo(f"{check.keystrokes:6} keystrokes  {typist}  score {check.score:3}  {outcome}")
        if not checks:
            warn("the later typing of these two does not fill a window, so nothing was checked")
        return

    if plot:
        check_can_plot(plot)
    at_least = policy.rule.thresholds[FEATURE]
    watch_at_least = policy.for_watch().rule.thresholds[FEATURE]
    results = {}
    for path in files:
        users = _users(path, learn)
        try:
            with progress_bar(printable(path.name)) as progress:
                outcomes, left_out = measure(model, policy, users, offline=offline, progress=progress)
        except BadInput as error:
            raise BadInput(f"{path}: {error}") from None
        _warn_of_users(path, left_out, "left out for too little typing")
        label = path.name if [each.name for each in files].count(path.name) == 1 else str(path)
        results[label] = outcomes
    figures = {label: result.figures() for label, result in results.items()}
    if plot:
        report.save_plot(results, at_least, watch_at_least, plot)
    if as_json:
        for label, each in figures.items():
            print_json({"file": label, "at_least": at_least, "watch_at_least": watch_at_least, **each._asdict()})
    else:
        click.echo(f"{describe_rule(policy)} A verdict needs {at_least}.\n")
        click.echo(report.as_text(figures))


@click.command(
    epilog=example("ppia rhythm watch keys.csv", "ppia rhythm watch keys.csv.xz --learn 1200 --offline --json")
)
@click.argument("keys", type=FILE, metavar="KEYS.csv")
@_offline
@_learn
@_policy
@_model
@json_option
@listing()
def watch(keys: Path, offline: bool, learn: int | None, policy_path: Path, model_path: Path, as_json: bool) -> None:
    """List the locks that each user's later typing would meet.

    The daemons' own decisions are made, in plaintext. A new session, or 30 minutes without a key, stands for a screen
    that was locked and opened. After each lock the person gives the password and runs 'ppia learn', and the operator
    approves.
    """
    from ppia.features.policy_file import load_policy
    from ppia.lab.rhythm.desk import PlainDesk, rhythm_shape

    model, policy = load_model(model_path), load_policy(policy_path)
    rhythm_shape(policy)
    users, left_out = _users(keys, learn), []
    typed = locks = 0
    for user, (learning, later) in users.items():
        if not later or len(learnt := blocks_of(learning)) < model.window_blocks:
            left_out.append(user)
            continue
        typed += len(later)
        for check in PlainDesk(model, policy, learnt, offline=offline).type(later):
            locks += check.locked
            if check.locked and as_json:
                print_json({"user": user, "event": "lock", "keystrokes": check.keystrokes})
            elif check.locked:
                click.echo(f"{printable(user)} is locked after {check.keystrokes:,} keystrokes")
    if not typed:
        raise BadInput(f"{keys}: nobody types enough for a profile and goes on; if each has one session, give --learn")
    _warn_of_users(keys, left_out, "left out for too little typing")
    if not as_json:
        click.echo(f"Users: {len(users) - len(left_out):,}. Keystrokes: {typed:,}. Locks: {locks:,}", nl=False)
        click.echo(f", which is {10_000 * locks / typed:.2f} in 10,000.")


@click.command(epilog=example("ppia rhythm replay keys.csv --owner b00 --then b02 --json"))
@click.argument("keys", type=FILE, metavar="KEYS.csv")
@click.option("--owner", metavar="USER", required=True, help="The user who enrols, and types first.")
@click.option("--then", metavar="USER", required=True, help="The user who takes over.")
@_policy
@_model
@_learn
@json_option
@listing()
def replay(
    keys: Path, owner: str, then: str, policy_path: Path, model_path: Path, learn: int | None, as_json: bool
) -> None:
    """Play a takeover through a real reader, agent and carrier, and show each check up to the first lock.

    It runs in a temporary folder, faster than real time, and locks nothing on this machine.
    """
    from ppia.features.policy_file import load_policy
    from ppia.lab.rhythm.desk import learnt_blocks, rhythm_shape
    from ppia.lab.trial import replay as trial
    from ppia.lab.trial.sandbox import interrupt_on_termination

    interrupt_on_termination()
    first, second = _two_users(_users(keys, learn), keys, owner, then)
    # Whatever is wrong with the policy, the model or the learning is named before any daemon starts.
    rhythm_shape(load_policy(policy_path))
    learnt_blocks(load_model(model_path), first.learning)
    checks = trial.replay(policy_path, model_path, first.learning, first.later + second.later)
    if as_json:
        for check in checks:
            print_json(check.as_json())
        return
    for line in trial.describe(checks, len(first.later), owner, then):
        click.echo(printable(line))
