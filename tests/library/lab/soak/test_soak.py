"""`ppia soak` against real daemons."""

import io
import json
import os
import signal
import sqlite3
import subprocess
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner
from rich.console import Console
from rich.live import Live

from ppia.cli.soak import soak
from ppia.lab.soak import command, display
from ppia.lab.soak.run import run_soak
from ppia.lab.trial.daemon import python_module
from tests.support import eventually, operate, run_command, store_of


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    plot = tmp_path_factory.mktemp("soak") / "soak.svg"
    done = run_command("ppia", "soak", "--devices", 8, "--concurrency", 16, "--seconds", 1.5, "--json", "--plot", plot)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout), plot


def test_a_short_run_has_owners_strangers_and_both_suites_and_nothing_wrong(short_run):
    report, plot = short_run
    assert (report["wrong"], report["errors"], report["lost_audit_rows"]) == (0, 0, 0)
    assert report["sessions"] == report["audited"] >= 16
    assert report["decisions"].keys() == {"accept", "reject"}
    assert report["suites"].keys() == {"ristretto", "paillier"}
    assert 0 < report["p50"] <= report["p99"] <= report["seconds"] + 0.01
    assert report["per_second"] == pytest.approx(report["sessions"] / report["seconds"], rel=0.05)
    assert list(report["daemons"]) == ["carrier", "agent-1", "agent-2"]
    for daemon in report["daemons"].values():
        assert daemon["cpu_seconds"] > 0
        assert 10 < daemon["megabytes"]["warm"] <= daemon["megabytes"]["peak"]
    assert "event-loop lag" in plot.read_text()


def test_the_live_display_and_the_summary_show_the_figures(short_run):
    report, screen = short_run[0], io.StringIO()
    with Live(
        console=Console(file=screen, force_terminal=True, color_system=None, width=100), auto_refresh=False
    ) as live:
        dashboard = display.Dashboard(live, report["devices"], report["seconds"])
        for reading in report["timeline"]:
            dashboard.show(reading)
    for text in (screen.getvalue(), "\n".join(display.summary(report))):
        for part in (f"{report['sessions']} sessions", "0 wrong", "agent-2", " MB", "loop lag p99"):
            assert part in text


def test_a_carrier_that_loses_a_row_changes_a_score_and_decides_wrongly_fails_the_run(monkeypatch):
    async def with_a_faulty_carrier(rig, *arguments):
        with closing(sqlite3.connect(store_of(rig.carrier))) as store:
            for nonce, fault in (("0", "DELETE FROM audit"), ("2", f"UPDATE audit SET details = {changed_score}")):
                store.execute(
                    f"CREATE TRIGGER fault_{nonce} AFTER INSERT ON audit "
                    f"WHEN json_extract(new.details, '$.nonce') = '{nonce}' BEGIN {fault} WHERE id = new.id; END"
                )
        operate(rig.carrier, "thresholds", rig.devices[1].credentials.identity.device, "sites=20")
        return await run_soak(rig, *arguments)

    changed_score = "json_set(details, '$.scores.sites', 99)"
    monkeypatch.setattr(command, "run_soak", with_a_faulty_carrier)
    options = "--devices 2 --agents 0 --suite ristretto --concurrency 8 --seconds 0.001 --json"
    result = CliRunner().invoke(soak, options, catch_exceptions=False, standalone_mode=False)
    report = json.loads(result.stdout)
    assert (result.return_value, report["lost_audit_rows"]) == (1, 1)
    assert report["wrong"] >= 2
    for finding in ("session 0: it was answered, but", "session 2: the audit log has scores", "the answer was reject"):
        assert finding in "\n".join(report["findings"])


def kill_the_carrier(run):
    next(child for child in run.children() if "ppia_carrier" in child.cmdline()).kill()


@pytest.mark.parametrize(
    ("end", "messages"),
    [
        # The daemons get a terminal's Ctrl-C too.
        (lambda run: os.killpg(run.pid, signal.SIGINT), ["interrupted"]),
        (psutil.Process.terminate, ["interrupted"]),
        (kill_the_carrier, ["carrier ended with status -9", "cannot read the carrier's metrics"]),
    ],
    ids=["Ctrl-C", "SIGTERM", "a dead carrier"],
)
def test_an_early_end_is_one_line_and_leaves_no_process_and_no_file(end, messages):
    arguments = python_module("ppia", "soak", "--devices", "1", "--concurrency", "2", "--seconds", "120")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        options = {"env": os.environ | {"TMPDIR": folder}, "stderr": subprocess.PIPE, "text": True}
        with psutil.Popen(arguments, start_new_session=True, **options) as run:
            try:
                eventually(lambda: any(": accept" in log.read_text() for log in Path(folder).glob("*/*/daemon.log")))
                started = run.children(recursive=True)
                end(run)
                (line,) = run.communicate(timeout=100)[1].splitlines()
                eventually(lambda: not any(map(is_alive, started)))
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(run.pid, signal.SIGKILL)
        assert run.returncode == 3
        assert any(message in line for message in messages), line
        assert list(Path(folder).iterdir()) == []


def is_alive(process):
    """A killed carrier's workers end by themselves, but then wait for init to collect them."""
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--devices 0", "1<=x<=10000"),
        ("--seconds nan", "--seconds: 'nan' is not a duration"),
        ("--devices 2 --agents 3", "--agents 3 is more than --devices 2"),
        ("--plot soak.gif", "end its name in .png"),
    ],
)
def test_bad_input_is_one_line(arguments, message):
    done = run_command("ppia", "soak", *arguments.split())
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert message in line
