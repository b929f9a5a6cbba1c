"""Linear systems as plain expressions, which can be differentiated, stored and exported."""

from __future__ import annotations

import casadi as ca


def factorise(matrix: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return sparse LU factors. CasADi's symbolic QR fills in, and its derivative can be NaN."""
    size = matrix.size1()
    for k in range(size - 1):
        rest = slice(k + 1, size)
        matrix[rest, k] = matrix[rest, k] * (1 / matrix[k, k])
        matrix[rest, rest] = matrix[rest, rest] - matrix[rest, k] @ matrix[k, rest]
    return ca.tril(matrix, False) + ca.SX.eye(size), ca.triu(matrix)


def solve(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Solve a square system by elimination. The pivots are chosen when it is evaluated."""
    size = matrix.size1()
    rows = ca.vertsplit(ca.horzcat(matrix, right))
    for k in range(size):
        below = [i for i in range(k + 1, size) if rows[i].has_nz(0, k)]
        for i in below:
            larger = ca.fabs(rows[i][k]) > ca.fabs(rows[k][k])
            rows[k], rows[i] = _swapped(larger, rows[k], rows[i])
        for i in below:
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
            rows[i][k] = ca.SX(1, 1)
    reduced = ca.vertcat(*rows)
    return ca.solve(ca.triu(reduced[:, :size]), reduced[:, size:])


def _swapped(condition: ca.SX, first: ca.SX, second: ca.SX) -> tuple[ca.SX, ca.SX]:
    chosen = (ca.if_else(condition, a, b) for a, b in ((second, first), (first, second)))
    return ca.sparsify(next(chosen)), ca.sparsify(next(chosen))
