"""Killourhy and Maxion's keystroke benchmark (DSN 2009), by their method, with their detectors and with Case C.

python -m benchmarks.keystrokes DSL-StrongPasswordData.csv.zip
"""

import argparse
import io
import statistics
import sys
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ppia.errors import BadInput
from ppia.features.vector import VectorShape
from ppia.inputs.numbers import parse_number
from ppia.inputs.tables import read_table
from ppia.inputs.text import decode_text, read_lines
from ppia.lab.calibration.rates import Histograms

TRAINING = 200
IMPOSTOR_REPETITIONS = 5
LEVELS = 15
LABELS = ["subject", "sessionIndex", "rep"]

Reading = Sequence[float]
Subjects = dict[str, list[Reading]]
Distance = Callable[[Reading], float]
Detector = Callable[[Sequence[Reading]], Distance]


def _lines(path: Path) -> Iterator[str]:
    if not zipfile.is_zipfile(path):
        return read_lines(path)
    with zipfile.ZipFile(path) as archive:
        tables = [name for name in archive.namelist() if name.endswith(".csv")]
        if not tables:
            raise BadInput(f"{path} holds no .csv file")
        return io.StringIO(decode_text(archive.read(tables[0]), tables[0]))


def read_subjects(path: Path) -> Subjects:
    rows = read_table(_lines(path), str(path), lambda cells: cells[:3] == LABELS, ", ".join(LABELS)).rows
    width = len(next(rows).cells)
    subjects: Subjects = {}
    for line, cells in rows:
        if len(cells) != width:
            raise BadInput(f"{path}, line {line}: expected {width} cells")
        subjects.setdefault(cells[0], []).append([parse_number(cell) for cell in cells[3:]])
    if len(subjects) < 2 or min(map(len, subjects.values())) <= TRAINING:
        raise BadInput(f"{path} needs two or more subjects, each with more than {TRAINING} repetitions")
    return subjects


def manhattan(training: Sequence[Reading]) -> Distance:
    means = [statistics.fmean(column) for column in zip(*training, strict=True)]
    return lambda reading: sum(abs(value - mean) for value, mean in zip(reading, means, strict=True))


def scaled_manhattan(training: Sequence[Reading]) -> Distance:
    """Each timing is divided by the subject's own mean absolute deviation."""
    columns = list(zip(*training, strict=True))
    means = list(map(statistics.fmean, columns))
    spreads = [statistics.fmean(abs(v - mean) for v in column) for column, mean in zip(columns, means, strict=True)]
    return lambda reading: sum(abs(v - mean) / spread for v, mean, spread in zip(reading, means, spreads, strict=True))


def case_c(readings: Sequence[Reading]) -> Detector:
    """The product's vector feature, with each timing scaled between its 5th and 95th percentile in `readings`."""
    cuts = [statistics.quantiles(column, n=20, method="inclusive") for column in zip(*readings, strict=True)]
    shape = VectorShape(length=len(cuts), max=LEVELS, low=tuple(c[0] for c in cuts), high=tuple(c[-1] for c in cuts))

    def enrol(training: Sequence[Reading]) -> Distance:
        score = shape.scorer(shape.prepare(training))
        return lambda reading: score(shape.prepare(reading))

    return enrol


def distances_by_subject(subjects: Subjects, detector: Detector) -> Iterator[tuple[list[float], list[float]]]:
    """Each subject's own distances, and the impostors' distances to that subject."""
    for name, readings in subjects.items():
        distance = detector(readings[:TRAINING])
        others = [each for other in subjects if other != name for each in subjects[other][:IMPOSTOR_REPETITIONS]]
        yield list(map(distance, readings[TRAINING:])), list(map(distance, others))


def equal_error_rate(genuine: Sequence[float], impostor: Sequence[float]) -> float:
    """Only the order of the distances matters, so their ranks serve as whole scores."""
    rank = {distance: position for position, distance in enumerate(sorted({*genuine, *impostor}))}
    counts = Histograms()
    counts.genuine.update(map(rank.__getitem__, genuine))
    counts.impostor.update(map(rank.__getitem__, impostor))
    return counts.curve(range(len(rank))).equal_error_rate()


def measure(subjects: Subjects) -> dict[str, tuple[float, float, float]]:
    """For each detector: the mean and deviation of the subjects' own EERs, and the EER with one threshold for all."""
    training = [reading for readings in subjects.values() for reading in readings[:TRAINING]]
    detectors = {"Manhattan": manhattan, "scaled Manhattan": scaled_manhattan, "Case C": case_c(training)}
    results = {}
    for name, detector in detectors.items():
        distances = list(distances_by_subject(subjects, detector))
        rates = [equal_error_rate(*each) for each in distances]
        pooled = ([distance for each in side for distance in each] for side in zip(*distances, strict=True))
        results[name] = statistics.fmean(rates), statistics.stdev(rates), equal_error_rate(*pooled)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="DSL-StrongPasswordData.csv, or a zip file that holds it")
    try:
        subjects = read_subjects(parser.parse_args().data)
    except BadInput as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
    print(f"{len(subjects)} subjects. Data and method: Killourhy and Maxion, DSN 2009.")
    print(f"{'detector':<18}{'mean EER':>10}{'deviation':>11}{'EER at one threshold':>22}")
    for name, (mean, deviation, pooled) in measure(subjects).items():
        print(f"{name:<18}{mean:>10.3f}{deviation:>11.3f}{pooled:>22.3f}")


if __name__ == "__main__":
    main()
