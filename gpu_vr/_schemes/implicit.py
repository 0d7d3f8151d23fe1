"""A linearly implicit step of weak order 1, which stays stable where the drift is stiff.

With J the drift's Jacobian, the explicit moves of entries that drive each other are multiplied by (I − J·dt/2)⁻¹. That
is the trapezoidal rule, linearised. For a linear drift it has the right stationary covariance at any step, which no
rational rule that damps stiff modes fully can have. Any other entry takes the exact step for its drift's tangent line.
"""

from collections.abc import Sequence

from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import Dynamics
from gpu_vr._schemes.euler import euler_moves, moved
from gpu_vr._schemes.linear import integrated_decay
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import ONE, ZERO, Node, dot, inputs, minimum, sqrt

MOST_GROWTH = 1.0  # a growing mode's rate times the step; a tangent line cannot be followed further


def coupled_entries(model: Dynamics, among: Sequence[int]) -> list[int]:
    """Those of the entries whose drift reads another of them, or that another's drift reads."""
    candidates = set(among)
    coupled: set[int] = set()
    for i in among:
        others = (inputs([model.drift[i]], "x") & candidates) - {i}
        if others:
            coupled |= {i, *others}
    return sorted(coupled)


def _solved(matrix: list[list[Node]], right: list[Node]) -> list[Node]:
    """Gaussian elimination in place, which keeps zeros. The identity plus a damping needs no pivoting."""
    size = len(right)
    for k in range(size):
        inverse_pivot = 1 / matrix[k][k]
        nonzero = [n for n in range(k + 1, size) if matrix[k][n] is not ZERO]
        for row in range(k + 1, size):
            factor = matrix[row][k] * inverse_pivot
            if factor is ZERO:
                continue
            for n in nonzero:
                matrix[row][n] = matrix[row][n] - factor * matrix[k][n]
            right[row] = right[row] - factor * right[k]
    for k in reversed(range(size)):
        right[k] = (right[k] - dot(matrix[k][k + 1 :], right[k + 1 :])) * (1 / matrix[k][k])
    return right


def _trapezoidal_moves(model: Dynamics, dt: Node, coupled: list[int], moves: list[Node]) -> list[Node]:
    x = [model.x[i] for i in coupled]
    matrix = []
    for row, i in enumerate(coupled):
        slopes = gradient(model.drift[i], x)
        matrix.append([(ONE if n == row else ZERO) - slope * (0.5 * dt) for n, slope in enumerate(slopes)])
    return _solved(matrix, [moves[i] for i in coupled])


def _exponential_move(model: Dynamics, dt: Node, i: int, move: Node) -> Node:
    """It damps a stiff entry fully, and keeps its stationary variance."""
    drift = model.drift[i]
    (slope,) = gradient(drift, [model.x[i]])
    if slope is ZERO:
        return move
    rate = -minimum(slope, MOST_GROWTH / dt)
    shock = move - drift * dt
    return drift * integrated_decay(rate, dt) + shock * sqrt(integrated_decay(2 * rate, dt) / dt)


def damped_moves(model: Dynamics, dt: Node, among: Sequence[int], moves: list[Node], coupled: list[int]) -> list[Node]:
    """The explicit ``moves`` of some entries, made stable. Those that are ``coupled`` are solved for together."""
    together = dict(zip(coupled, _trapezoidal_moves(model, dt, coupled, moves), strict=True))
    return [together[i] if i in together else _exponential_move(model, dt, i, moves[i]) for i in among]


def implicit(model: Dynamics, grid: TimeGrid) -> list[Node]:
    every = range(model.dimension)
    moves = damped_moves(model, grid.dt, every, euler_moves(model, grid.dt), coupled_entries(model, every))
    return moved(model, moves)
