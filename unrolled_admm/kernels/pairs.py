"""Vectors of complex numbers, which are pairs of lanes."""

from unrolled_admm.kernels.tracing import LANES, Array, Lanes, Value, Whole

#: The complex numbers in a vector.
PAIRS = LANES // 2


def swapped(values: Value) -> Value:
    """The two lanes of each pair exchanged."""
    return values.pick([lane ^ 1 for lane in range(LANES)])


def alternating(even: Value, odd: Value) -> Value:
    """The even lanes of one vector and the odd lanes of the other."""
    return even.pick([lane + lane % 2 * LANES for lane in range(LANES)], odd)


def sum_parts(values: Value, parts: int) -> Value:
    """With `parts` = 2, each pair's sum in both of its lanes."""
    return values + swapped(values) if parts == 2 else values


def product(values: Value, weights: Value, *, conjugate: bool = False) -> Value:
    """The complex product, with the weights or with their conjugate."""
    real, imaginary = (weights.pick([lane & ~1 | part for lane in range(LANES)]) for part in (0, 1))
    return values * real + swapped(values) * imaginary * values.constant(*((1, -1) if conjugate else (-1, 1)))


def transpose(source: Array, pitch: Whole, target: Array, target_pitch: Whole) -> None:
    """Copy a square of PAIRS × PAIRS complex numbers, transposed. Its rows are vectors that lie `pitch` apart."""
    rows = [source[Lanes(row * pitch)] for row in range(PAIRS)]
    for bit in (1 << power for power in range(PAIRS.bit_length() - 1)):
        # Exchange this bit of the row's number with the same bit of the pair's.
        low = [lane - 2 * bit + LANES if lane & 2 * bit else lane for lane in range(LANES)]
        orders = low, [lane + 2 * bit for lane in low]
        rows = [rows[row & ~bit].pick(orders[bool(row & bit)], rows[row | bit]) for row in range(PAIRS)]
    for row, values in enumerate(rows):
        target[Lanes(row * target_pitch)] = values
