"""The paper's Table 1 through the real daemons, beside a literal transcription of its equations.

python -m benchmarks.paper_table [--plot FILE] [--sizes 20 50]
"""

import argparse
import statistics
import sys

from benchmarks import paper_literal
from benchmarks.sets import SetBench, invented_sets

SIZES = [1, 5, 10, 15, 20, 25, 30, 35, 40, 45, 50]
# Domingo-Ferrer, Wu and Blanco-Justicia, 2015, Table 1: seconds at 1024 bits.
PAPER = {
    "set-up": dict(zip(SIZES, [0.89, 0.79, 1.1, 1.83, 4.67, 11.45, 24.65, 47.6, 84.99, 144.81, 228.6], strict=True)),
    "authentication": dict(zip(SIZES, [0.08, 0.47, 1.05, 2.0, 3.37, 5.4, 8.27, 12.13, 17.3, 23.39, 31.2], strict=True)),
}
WANTED_SPEED_UP = {20: 20, 50: 50}
LITERAL_RUNS = 5  # up to 20 elements. Beyond, one run is long enough to even out the machine's drift


def measure(size):
    row = {(step, "paper, 1024"): seconds[size] for step, seconds in PAPER.items()}
    for bits in (1024, 2048):
        with SetBench(size, f'suite = "paillier"\npaillier_bits = {bits}\ninsecure = true\n') as bench:
            row["set-up", f"ppia, {bits}"] = statistics.median(bench.time_set_up() for _ in range(3))
            seconds = [bench.time_authentication() for _ in range(5)]
            if bits == 1024:  # ours on both sides of it, because a shared machine's speed drifts
                literal = []
                for _ in range(LITERAL_RUNS if size <= 20 else 1):
                    literal.append(paper_literal.time_authentication(size, invented_sets(size)[2]))
                    seconds += [bench.time_authentication() for _ in range(5)]
                row["authentication", "literal, 1024"] = statistics.median(literal)
            row["authentication", f"ppia, {bits}"] = statistics.median(seconds)
            bench.check_scores()
    return dict(sorted(row.items(), key=lambda item: item[0][0] != "set-up"))


def plot(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = dict(zip(PAPER, figure.subplots(1, 2), strict=True))
    colours = {}
    for step, label in next(iter(rows.values())):
        colour = colours.setdefault(label, f"C{len(colours)}")
        seconds = [row[step, label] for row in rows.values()]
        panels[step].semilogy(list(rows), seconds, color=colour, marker=".", label=f"{label} bits")
    for step, panel in panels.items():
        panel.set(title=step.capitalize(), xlabel="elements", ylabel="seconds")
        panel.grid(alpha=0.3)
        panel.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot")
    parser.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES)
    options, rows, missed = parser.parse_args(), {}, False
    for size in options.sizes:
        rows[size] = row = measure(size)
        if len(rows) == 1:
            print(" | ".join(["elements", *(f"{step}: {label}" for step, label in row), "literal / ppia"]))
        speed_up = row["authentication", "literal, 1024"] / row["authentication", "ppia, 1024"]
        target = f" (target {WANTED_SPEED_UP[size]})" if size in WANTED_SPEED_UP else ""
        missed |= speed_up < WANTED_SPEED_UP.get(size, 0) or row["set-up", "ppia, 1024"] >= 1
        print(
            " | ".join([str(size), *(f"{seconds:.3g}" for seconds in row.values()), f"{speed_up:.1f}{target}"]),
            flush=True,
        )
    if options.plot:
        plot(rows, options.plot)
    sys.exit(missed)


if __name__ == "__main__":
    main()
