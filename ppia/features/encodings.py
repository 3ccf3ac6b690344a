"""How each case becomes a set intersection, and the lengths to which its lists are padded.

Weighing the enrolled side (slots and tags) serves `ristretto`; repeating the sample's side (roots and probes) is the
paper's way and serves `paillier`.
"""

from ppia.features.shapes import Shape, Values, VectorShape


def _bits(shape: VectorShape, vector: Values) -> list[str]:
    return [f"{i},{j},{int(j <= level)}" for i, level in enumerate(vector, 1) for j in range(1, shape.max + 1)]


def slot_counts(shape: Shape) -> list[int]:
    """The length of each enrolled list. A match in the list at index w − 1 is worth w."""
    if isinstance(shape, VectorShape):
        return [shape.highest_score]
    neighbourhoods = shape.neighbourhoods()
    reach, mass = max(map(len, neighbourhoods)), max(map(sum, neighbourhoods))
    return [min(shape.size * reach, shape.size * mass // weight) for weight in range(1, shape.highest_weight + 1)]


def slots(shape: Shape, profile: Values) -> list[list[str]]:
    if isinstance(shape, VectorShape):
        return [_bits(shape, profile)]
    lists: list[list[str]] = [[] for _ in range(shape.highest_weight)]
    for element, weight in shape.weights(profile).items():
        lists[weight - 1].append(element)
    return lists


def tag_count(shape: Shape) -> int:
    return shape.highest_score if isinstance(shape, VectorShape) else shape.size


def tags(shape: Shape, sample: Values) -> list[str]:
    return _bits(shape, sample) if isinstance(shape, VectorShape) else list(sample)


def score_from_slots(shape: Shape, counts: list[int]) -> int:
    total = sum(weight * count for weight, count in enumerate(counts, 1))
    return shape.highest_score - total if isinstance(shape, VectorShape) else total


def unary(shape: VectorShape, vector: Values) -> list[int]:
    """The paper's pairs (i, j) with j ≤ u_i, each as its index (i − 1)·M + j."""
    return [position * shape.max + j for position, level in enumerate(vector) for j in range(1, level + 1)]


def root_count(shape: Shape) -> int:
    """The degree of the enrolled polynomial; for a vector, its upper bound."""
    return tag_count(shape)


def probe_count(shape: Shape) -> int:
    """How many evaluations a response holds; for a vector, their upper bound."""
    if isinstance(shape, VectorShape):
        return shape.highest_score
    return shape.size * max(map(sum, shape.neighbourhoods()))
