"""Plaintext scores, straight from the paper's definitions. Imports nothing from ppia, so that it can judge it.

Values must already be in their canonical spelling. A similarity table must be given as rows in the feature's table.
"""

import math


def _kept(feature, values):
    kept = []
    for value in values:
        if value not in kept and value not in feature.get("ignore", []):
            kept.append(value)
    return kept[: feature["size"]]


def _grid(feature, x, y):
    steps = max(abs(int(a) - int(b)) for a, b in zip(x.split(","), y.split(","), strict=True))
    return max(0, 2 - steps)


def _radius(feature, x, y):
    return max(0, feature["radius"] + 1 - abs(int(x) - int(y)))


def _table(feature, x, y):
    for first, second, closeness in feature["table"]:
        if {first, second} == {x, y}:
            return closeness
    if x != y:
        return 0
    return feature.get("same") or max([1] + [row[2] for row in feature["table"]])


def _h3(feature, x, y):
    import h3

    return 2 if x == y else int(h3.are_neighbor_cells(x, y))


def _h3_cell(feature, position):
    import h3

    if isinstance(position, str) and "," not in position:
        return position
    latitude, longitude = position.split(",") if isinstance(position, str) else position
    return h3.latlng_to_cell(float(latitude), float(longitude), feature.get("resolution", 9))


def _median(numbers):
    ordered = sorted(numbers)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _levels(feature, vector):
    if isinstance(vector[0], list | tuple):
        vector = [_median(column) for column in zip(*vector, strict=True)]
    levels = []
    for position, value in enumerate(vector):
        if "low" in feature:
            low, high = (
                bound[position] if isinstance(bound, list) else bound for bound in (feature["low"], feature["high"])
            )
            value = min(max((value - low) / (high - low), 0), 1) * feature["max"]
        levels.append(math.floor(value + 0.5))
    return levels


def score(feature_table: dict, profile: list, sample: list) -> int:
    """Case A: |X ∩ Y|. Case B: Σ_x Σ_y l(x, y). Case C: Σ_i |u_i − v_i|, or length × max without a vector."""
    if feature_table["kind"] == "vector":
        if not profile or not sample:
            return feature_table["length"] * feature_table["max"]
        pairs = zip(_levels(feature_table, profile), _levels(feature_table, sample), strict=True)
        return sum(abs(u - v) for u, v in pairs)
    if feature_table.get("similarity") == "h3":
        profile, sample = ([_h3_cell(feature_table, each) for each in values] for values in (profile, sample))
    xs, ys = _kept(feature_table, profile), _kept(feature_table, sample)
    if feature_table["kind"] == "set":
        return len(set(xs) & set(ys))
    closeness = {"grid": _grid, "radius": _radius, "table": _table, "h3": _h3}[feature_table["similarity"]]
    return sum(closeness(feature_table, x, y) for x in xs for y in ys)
