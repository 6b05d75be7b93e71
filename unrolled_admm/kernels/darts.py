"""The loop of the Poisson-disc mask, whose steps depend on each other."""

from unrolled_admm.kernels.compiler import Kernel
from unrolled_admm.kernels.tracing import Array, Value, choose, smaller, span, when

FREE, BLOCKED, KEPT = range(3)


@Kernel
def throw_darts(
    order: Array, count: Value, rows: Array, columns: Array, radius: Array, states: Array, height: Value, width: Value
) -> None:
    """Keep each free cell in turn, and block the free ones whose point lies within the radius of its own."""
    for turn in span(count):
        cell = order[turn]
        with when(states[cell].equals(FREE)):
            states[cell] = KEPT
            i, j, reach = cell // width, cell % width, radius[cell].whole() + 1
            for k in span(choose(i > reach, i - reach, 0), smaller(i + reach + 1, height)):
                for other in span(
                    k * width + choose(j > reach, j - reach, 0), k * width + smaller(j + reach + 1, width)
                ):
                    down, across = rows[other] - rows[cell], columns[other] - columns[cell]
                    near = down * down + across * across < radius[cell] * radius[cell]
                    states[other] = choose(states[other].equals(FREE), choose(near, BLOCKED, FREE), states[other])
