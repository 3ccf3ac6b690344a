"""The command, on invented populations and on the real data."""

import json
import random
import re
import subprocess
import sys
import tomllib
import tracemalloc
from collections import Counter
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from ppia.cli.calibrate import calibrate
from ppia.errors import BadInput, Unavailable
from ppia.features.policy_file import load_policy
from ppia.features.sets import SetShape
from ppia.lab.calibration.attempts import score_feature
from ppia.lab.calibration.population import Column
from ppia.lab.calibration.records import read_population
from ppia.lab.calibration.study import study
from ppia_agent.evidence.values import summarise
from tests.support import oracle

SITES = '[features.sites]\nkind = "set"\nsize = 4\nat_least = 2\n'
POLICY = f"""needed = 2
{SITES}
[features.places]
kind = "similarity"
similarity = "grid"
size = 3
at_least = 4

[features.typing]
kind = "vector"
length = 4
max = 9
at_most = 6
"""
FEATURES = tomllib.loads(POLICY)["features"]


def invented(users=12):
    chance = random.Random(1)
    for user in range(users):
        habit = [chance.randint(2, 7) for _ in range(4)]
        for role in ["profile"] + ["sample"] * 4:
            yield {
                "user": user,
                "role": role,
                "sites": [f"s{user + chance.randint(0, 5)}" for _ in range(4)],
                "places": [f"{user // 2 + chance.randint(0, 2)},{chance.randint(0, 3)}" for _ in range(3)],
                "typing": [level + chance.randint(-2, 2) for level in habit],
            }


def with_sites(sites_of, users=20):
    return [
        {"user": user, "role": role, "sites": sites_of(user)} for user in range(users) for role in ("profile", "sample")
    ]


def invoke(policy, data, *options):
    return CliRunner().invoke(calibrate, ["--policy", policy, "--data", data, *options], catch_exceptions=False)


@pytest.fixture
def run(tmp_path):
    def run(policy, records, *options):
        (tmp_path / "policy.toml").write_text(policy)
        (tmp_path / "data.jsonl").write_text("\n".join(map(json.dumps, records)))
        result = invoke(tmp_path / "policy.toml", tmp_path / "data.jsonl", *options)
        return json.loads(result.stdout) if "--json" in options else result

    return run


def oracle_rates(records, thresholds, needed):
    outcomes = {True: [], False: []}
    for profile in (each for each in records if each["role"] == "profile"):
        for sample in (each for each in records if each["role"] == "sample"):
            scores = {name: oracle.score(FEATURES[name], profile[name], sample[name]) for name in thresholds}
            votes = sum(scores[n] <= t if n == "typing" else scores[n] >= t for n, t in thresholds.items())
            outcomes[profile["user"] == sample["user"]].append(votes >= needed)
    return outcomes[False].count(True) / len(outcomes[False]), outcomes[True].count(False) / len(outcomes[True])


def test_every_reported_rate_is_what_its_thresholds_give(run):
    records = list(invented())
    records[1]["typing"] = []
    report = run(POLICY, records, "--json", "--far", "5%")
    for name, feature in report["features"].items():
        for point in (feature, feature["at_policy"], feature["at_wanted_far"]):
            assert (point["far"], point["frr"]) == oracle_rates(records, {name: point["threshold"]}, 1)
        assert feature["at_wanted_far"]["far"] <= 0.05
    whole = report["policy"]
    current = whole["at_policy"] | {"thresholds": {"sites": 2, "places": 4, "typing": 6}}
    for point in (whole, current, whole["at_wanted_far"]):
        assert (point["far"], point["frr"]) == oracle_rates(records, point["thresholds"], point["needed"])
    assert 0 < whole["eer"] <= max(whole["far"], whole["frr"]) < max(f["eer"] for f in report["features"].values())
    assert "typing: 1 of 48 samples have no values, and fail this feature" in report["warnings"]


def test_distinct_people_cannot_be_guessed(run):
    report = run(SITES, with_sites(lambda user: [f"{user}-{n}" for n in range(4)]), "--json")
    sites = report["features"]["sites"]
    assert sites["guesser"] == {"first_attempt": 0, "before_lockout": 0, "first_attempt_in_sample": 1 / 20}
    assert (sites["eer"], sites["suggested_ignore"], report["warnings"]) == (0, [], [])


@pytest.mark.parametrize(("attempts", "share"), [(1, 0.6), (2, 0.9), (3, 1), (100, 1)])
def test_each_attempt_aims_at_the_people_missed_so_far(run, attempts, share):
    def sites(user):
        return [f"{'a' if user < 18 else 'b' if user < 27 else 'c'}{n}" for n in range(4)]

    report = run(SITES, with_sites(sites, 30), "--json", "--attempts", str(attempts))
    assert report["policy"]["guesser"]["first_attempt"] == 0.6
    assert report["policy"]["guesser"]["before_lockout"] == share


def test_the_median_vector_is_the_first_guess(run):
    policy = '[features.typing]\nkind = "vector"\nlength = 1\nmax = 20\nat_most = 1\n'
    levels = [0, 0, 4, 5, 5, 5, 6, 20, 20, 20]
    records = [
        {"user": n, "role": role, "typing": [level]} for n, level in enumerate(levels) for role in ("train", "test")
    ]
    assert run(policy, records, "--json")["policy"]["guesser"]["first_attempt"] == 0.5


def test_the_suggestion_is_valid_toml_that_does_what_it_says(run):
    common = ['"]\\ \x1b[2J\x7f', "naïve 😀 " * 15 + "\u202e"]
    records = with_sites(lambda user: [*common, *(f"{user}-{n}" for n in range(4))])
    result = run(SITES + 'ignore = ["old"]', records)
    assert "guesser passes this policy for 100% of users" in result.stderr
    assert result.stdout.isascii() and result.stdout.replace("\n", "").isprintable()
    suggested = result.stdout[result.stdout.rindex("    at_least") : result.stdout.index("    ]") + 5]
    assert tomllib.loads(suggested)["ignore"] == ["old", *common]
    after = run(SITES.replace("at_least = 2\n", suggested), records, "--json")
    assert (after["policy"]["eer"], after["policy"]["guesser"]["before_lockout"]) == (0, 0)


def test_the_printed_policy_has_the_advised_rates_and_keeps_the_other_keys(run, tmp_path):
    given = "# ours\nversion = 1\n" + POLICY.replace("needed = 2", "").replace(
        "size = 3", "size = 3\nwatch_at_least = 2"
    )
    given = given.replace("size = 4", 'size = 4\nweight = 2  # twice\nignore = ["S.example"]')
    records = list(invented())
    for sample in records[1::5] + records[2::5]:
        sample["typing"] = []  # Needing every feature then refuses half of the samples.
    text = run(given, records, "--far", "20%").stdout
    saved = text[text.index("# The advised policy") :]
    advice = run(given, records, "--far", "20%", "--json")["advice"]
    assert advice["needed"] < 4 and saved.endswith(advice["toml"])
    assert "# ours" in saved and "# twice" in saved
    expected = tomllib.loads(given) | {"needed": advice["needed"]}
    for name, table in expected["features"].items():
        table[{"typing": "at_most"}.get(name, "at_least")] = advice["thresholds"][name]
    assert tomllib.loads(saved) == expected
    again = run(saved, records, "--far", "20%", "--json")
    assert again["policy"]["at_policy"].items() <= advice.items()
    assert load_policy(tmp_path / "policy.toml").rule.thresholds == advice["thresholds"]


@pytest.mark.parametrize(("weight", "thresholds"), [(1, (1, 2, 9)), (2, (2, 1, 8))])
def test_a_weighted_vote_gets_no_worse_advice(run, weight, thresholds):
    given = POLICY.replace("needed = 2", "needed = 3").replace("size = 3", f"size = 3\nweight = {weight}")
    for old, new in zip(("at_least = 2\n", "at_least = 4\n", "at_most = 6\n"), thresholds, strict=True):
        given = given.replace(old, f"{old[:-2]} {new}\n")
    current = run(given, invented(), "--json")["policy"]["at_policy"]
    advised = run(given, invented(), "--json", "--far", str(current["far"]))["policy"]["at_wanted_far"]
    assert advised["far"] <= current["far"] and advised["frr"] <= current["frr"]


def test_no_threshold_is_advised_that_the_parser_refuses(run):
    # Every sample is 6 from its own profile and 12 from the other, but half of length × max is 6.
    policy = '[features.typing]\nkind = "vector"\nlength = 3\nmax = 4\nat_most = 1\n'
    rows = [(0, "profile", [0, 0, 0]), (0, "sample", [2, 2, 2]), (0, "sample", [0, 0, 0]), (1, "profile", [4, 4, 4])]
    records = [{"user": user, "role": role, "typing": levels} for user, role, levels in rows]
    report = run(policy, records, "--json", "--far", "60%")
    assert report["features"]["typing"]["at_wanted_far"]["threshold"] < 6
    assert report["policy"]["at_wanted_far"]["thresholds"] == {"typing": 1}


def test_advice_that_leaves_the_watch_the_stricter_is_warned_of(run):
    policy = SITES.replace("at_least = 2", "at_least = 4\nwatch_at_least = 3")
    report = run(policy, with_sites(lambda user: [f"{user}"]), "--json")
    assert any("advised policy: features.sites: watch_at_least = 3 is stricter" in each for each in report["warnings"])


def test_every_data_file_is_read(run, tmp_path):
    records = list(invented())
    (tmp_path / "more").write_text(json.dumps(records[23:]))
    assert run(POLICY, records[:23], "--data", tmp_path / "more", "--json") == run(POLICY, records, "--json")


def test_progress_rises_to_the_end(run, tmp_path):
    run(POLICY, invented())
    policy = load_policy(tmp_path / "policy.toml")
    fractions = []
    study(
        policy,
        read_population([tmp_path / "data.jsonl"], policy.shape.features, print),
        0.05,
        1,
        None,
        fractions.append,
    )
    assert fractions == sorted(fractions) and fractions[0] < 0.1 and fractions[-1] == 1


def daily(values_of, days=12):
    for user in range(3):
        yield {"user": user, "role": "profile", "f": values_of(user)}
        for day in range(1, days + 1):
            yield {"user": user, "role": "sample", "time": f"2024-03-{day:02}T12:00Z", "f": values_of(user)}


@pytest.mark.parametrize(("window", "days"), [(1, 0), (6, 2), (7, 3)])
@pytest.mark.parametrize(
    ("table", "values_of"),
    [
        ('kind = "set"\nsize = 2\nat_least = 1', lambda user: [f"a{user}", f"b{user}"]),
        ('kind = "vector"\nlength = 1\nmax = 20\nat_most = 1', lambda user: [10 * user]),
    ],
)
def test_a_thief_is_refused_when_the_agents_summary_would_be(run, tmp_path, table, values_of, window, days):
    report = run(f"[features.f]\n{table}", daily(values_of), "--json", "--window", f"{window}d")
    assert report["policy"]["at_policy"]["far"] == 0
    assert report["window"]["at_policy"] == {
        "takeovers": 6,
        "refused": 1,
        "median_seconds": days * 86400,
        "nine_in_ten_seconds": days * 86400,
        "frr": 0,
    }

    policy = load_policy(tmp_path / "policy.toml")
    shape = policy.shape.features["f"]

    def agent_accepts(day):
        counts = Counter()
        for user in [1] * (day + 1) + [0] * (window - day - 1):
            counts.update([str(values_of(user))] if shape.positions else values_of(user))
        return policy.accepts({"f": shape.scorer(shape.prepare(values_of(0)))(shape.prepare(summarise(shape, counts)))})

    assert [agent_accepts(day) for day in range(days + 1)] == [True] * days + [False]


def test_a_thief_like_the_owner_outlasts_the_window(run):
    policy = SITES.replace("sites", "f")
    text = run(policy, daily(lambda user: ["a", "b"]), "--window", "3d").stdout
    assert "fewer than half are refused" in text and "100.0% outlast the window" in text
    with pytest.raises(BadInput, match="span a whole window"):
        run(policy, daily(lambda user: ["a", "b"]), "--window", "2w")


def test_thin_data_is_called_thin(run):
    records = [*invented(3), {"user": "stranger", "role": "sample", "sites": list("abcde")}]
    warnings = run(POLICY, records, "--far", "0,001").stderr
    for expected in ("only 3 users", "count only as impostors", "too few to measure", "more than 4 values"):
        assert expected in warnings


def test_an_unreachable_rate_is_said_so(run):
    records = with_sites(lambda user: list("abcd"))
    assert "no threshold is strict enough" in run(SITES, records).stdout
    assert run(SITES, records, "--json")["policy"]["at_wanted_far"] is None
    assert run(SITES, records, "--json")["advice"] is None


def test_the_plot_has_two_charts_a_feature_and_one_for_the_policy(run, tmp_path):
    assert "Whole policy: equal error rate" in run(POLICY, invented(), "--plot", tmp_path / "rates.svg").stdout
    charts = [each for each in ElementTree.parse(tmp_path / "rates.svg").iter() if each.get("id", "")[:5] == "axes_"]
    assert len(charts) == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[(("--far", rate), "not a rate below 100%") for rate in ("1", "100%", "-0.1", "nan", "low")],
        (("--plot", "rates.jsonl"), "end its name in .png"),
        (("--plot", "absent/rates.png"), "there is no folder"),
    ],
)
def test_bad_options_are_refused_before_the_records_are_read(run, options, message):
    with pytest.raises(BadInput, match=message):
        run(SITES, [], *options)


def test_plotting_names_its_extra(run, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(Unavailable, match="'plot' extra"):
        run(SITES, [], "--plot", tmp_path / "rates.png")


def test_bad_input_is_one_line_and_status_2(tmp_path):
    (tmp_path / "policy.toml").write_text(SITES)
    (tmp_path / "data.csv").write_text("user,role,sites\nu,\x1b[2J,a|b\n")
    command = [sys.executable, "-m", "ppia", "calibrate", "--policy", tmp_path / "policy.toml"]
    result = subprocess.run([*command, "--data", tmp_path / "data.csv"], capture_output=True, text=True)
    assert result.returncode == 2
    assert "line 2: role" in result.stderr and result.stderr[:-1].isprintable()


def test_scoring_takes_under_two_bytes_a_pair():
    values = [(str(n % 7),) for n in range(300)]
    tracemalloc.start()
    try:
        counts = score_feature(SetShape(size=1), Column(values, values), range(300), lambda _: None).histograms
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert counts.genuine.total() + counts.impostor.total() == 300 * 300
    assert peak < 2 * 300 * 300  # a list of the pairs' scores would take 8 bytes for each


@pytest.mark.parametrize("name", ["sites", "places", "typing"])
def test_the_real_sets_give_their_known_rates(real_data, name):
    expected = json.loads((real_data / "expected.json").read_text())[name]
    report = json.loads(invoke(real_data / f"{name}.toml", real_data / f"{name}.jsonl", "--json").stdout)
    found = report | report["features"][name]
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=0.00005)


def test_the_keystroke_benchmark_gives_the_published_rates(real_data, request):
    command = [sys.executable, "-m", "benchmarks.keystrokes", real_data / "DSL-StrongPasswordData.csv.zip"]
    table = subprocess.check_output(command, cwd=request.config.rootpath, text=True)
    rates = {name: float(rate) for name, rate in re.findall(r"(?m)^([A-Za-z ]+?) +(0\.\d+)", table)}
    assert [rates["Manhattan"], rates["scaled Manhattan"]] == [0.153, 0.096]
    assert rates["Case C"] <= 0.07
