"""Steps that stay stable where the drift is stiff or grows faster than linearly."""

from collections.abc import Sequence

from gpu_vr._model.sde import Dynamics
from gpu_vr._schemes.linear import decayed_length
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, dot, inputs, minimum, parameter, sqrt

MOST_GROWTH = 1.0  # a growing mode's rate times the step; a tangent line cannot be followed further


def _solved(matrix: list[list[Node]], right: list[Node]) -> list[Node]:
    """Gaussian elimination that keeps zeros. The matrix is the identity plus a damping, so it needs no pivots."""
    size = len(right)
    for k in range(size):
        scale, used = 1 / matrix[k][k], [n for n in range(k + 1, size) if matrix[k][n] is not ZERO]
        for row in range(k + 1, size):
            if (factor := matrix[row][k] * scale) is not ZERO:
                for n in used:
                    matrix[row][n] = matrix[row][n] - factor * matrix[k][n]
                right[row] = right[row] - factor * right[k]
    for k in reversed(range(size)):
        right[k] = (right[k] - dot(matrix[k][k + 1 :], right[k + 1 :])) * (1 / matrix[k][k])
    return right


def _jacobian(model: Dynamics, entries: Sequence[int]) -> list[list[Node]]:
    return [gradient(model.drift[i], [model.x[k] for k in entries]) for i in entries]


def coupled(model: Dynamics, entries: Sequence[int]) -> list[int]:
    """Those whose drift reads another of the entries, or that another's drift reads."""
    links = [(i, k) for i in entries for k in inputs([model.drift[i]], "x") & set(entries) if k != i]
    return sorted({i for link in links for i in link})


def _alone(model: Dynamics, dt: Node, entry: int, move: Node) -> Node:
    """The exact step for the drift's tangent line. It damps a stiff entry fully, and keeps its stationary variance."""
    ((slope,),), drifted = _jacobian(model, [entry]), model.drift[entry] * dt
    if slope is ZERO:
        return move
    rate = -minimum(slope, MOST_GROWTH / dt)
    return model.drift[entry] * decayed_length(rate, dt) + (move - drifted) * sqrt(decayed_length(2 * rate, dt) / dt)


def damped(model: Dynamics, dt: Node, entries: Sequence[int], moves: list[Node], together: list[int]) -> list[Node]:
    """The entries' explicit moves, made stable. Those ``together`` are multiplied by (I − J·dt/2)⁻¹.

    With J the drift's Jacobian, that is the trapezoidal rule, linearised. For a linear drift it has the right
    stationary covariance at any step, which no rational rule that damps stiff modes fully can have.
    """
    matrix = [
        [(ONE if n == row else ZERO) - slope * (0.5 * dt) for n, slope in enumerate(slopes)]
        for row, slopes in enumerate(_jacobian(model, together))
    ]
    solved = dict(zip(together, _solved(matrix, [moves[i] for i in together]), strict=True))
    return [solved[i] if i in solved else _alone(model, dt, i, moves[i]) for i in entries]


def tamed_drift(model: Dynamics, dt: Node) -> list[Node]:
    """Each entry's move by the drift, held below the entry's own size, so that it cannot overshoot without limit.

    The divisor, √(1 + (move / size)²), changes an ordinary move only at third order in the step.
    """
    result = []
    for x, drift, start in zip(model.x, model.drift, model.start, strict=True):
        share = drift * dt / (apply("abs", x) + parameter(max(abs(start), 1.0) / 2))
        result.append(drift * dt / sqrt(1 + share * share))
    return result
