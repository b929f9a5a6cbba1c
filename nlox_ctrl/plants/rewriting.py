"""Walk a CasADi function's graph, to turn it into scalar operations or to replace some of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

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


# (operation, operands, the function that a call runs) -> the results, or None to keep it.
Rule = Callable[[int, list[ca.SX], Any], list[ca.SX] | None]


def kind_of(*functions: ca.Function) -> Any:
    """Return SX if all `functions` are scalar graphs, and MX otherwise."""
    return ca.SX if all(function.is_a("SXFunction") for function in functions) else ca.MX


def symbols_for(function: ca.Function, kind: Any = ca.SX) -> list[Any]:
    """Return a symbol for each input of `function`."""
    return [kind.sym(function.name_in(i), function.sparsity_in(i)) for i in range(function.n_in())]


def callable_on_scalars(function: ca.Function) -> ca.Function:
    """Return `function` itself if it takes SX symbols, or else an equal one that does."""
    if function.is_a("SXFunction"):
        return function
    symbols = symbols_for(function)
    try:
        function.call(symbols)
    except RuntimeError:
        return ca.Function(function.name(), symbols, call_on_scalars(function, symbols))
    return function


def call_on_scalars(function: ca.Function, arguments: Sequence[ca.SX]) -> list[ca.SX]:
    """Call `function` on SX, though it may hold a linear solve, which CasADi cannot expand."""
    try:
        return function.call(list(arguments))
    except RuntimeError:
        if function.is_a("MXFunction"):
            return _expanded(function, arguments)
        return _as_one_operation(function, arguments)


def _as_one_operation(function: ca.Function, arguments: Sequence[ca.SX]) -> list[ca.SX]:
    symbols = symbols_for(function, ca.MX)
    opaque = ca.Function("opaque", symbols, function.call(symbols), {"never_inline": True})
    return opaque.call(list(arguments))


def _expanded(function: ca.Function, arguments: Sequence[ca.SX]) -> list[ca.SX]:
    given = [
        ca.project(ca.reshape(ca.SX(value), function.size_in(i)), function.sparsity_in(i))
        for i, value in enumerate(arguments)
    ]
    results = [ca.SX.zeros(function.sparsity_out(i)) for i in range(function.n_out())]
    work: dict[int, ca.SX] = {}
    for k in range(function.n_instructions()):
        node, operation = function.instruction_MX(k), function.instruction_id(k)
        if operation == ca.OP_INPUT:
            index, offset = node.info()["ind"], node.info()["offset"]
            made = [ca.SX(node.sparsity(), ca.vec(given[index].nz[offset : offset + node.nnz()]))]
        else:
            operands = [
                work[slot] if slot >= 0 else ca.SX(node.dep(i).sparsity())
                for i, slot in enumerate(function.instruction_input(k))
            ]
            if operation == ca.OP_OUTPUT:
                index, offset = node.info()["ind"], node.info()["offset"]
                results[index].nz[offset : offset + operands[0].nnz()] = operands[0].nz[:]
                continue
            made = _evaluated(node, operation, operands)
        work.update(zip(function.instruction_output(k), made, strict=True))
    return results


def _evaluated(node: ca.MX, operation: int, operands: list[ca.SX]) -> list[ca.SX]:
    if operation == ca.OP_SOLVE:
        right, matrix = operands
        solution = solve(matrix.T if node.info()["tr"] else matrix, right)
        return [ca.project(solution, node.sparsity())]
    if operation == ca.OP_CALL:
        return call_on_scalars(node.which_function(), operands)
    symbols = [ca.MX.sym("v", node.dep(i).sparsity()) for i in range(node.n_dep())]
    function = ca.Function("node", symbols, node.eval_mx(symbols))
    try:
        return function.call(operands)
    except RuntimeError:
        return _as_one_operation(function, operands)


def operations(function: ca.Function) -> set[int]:
    """Return the kinds of operation in an SX or MX function."""
    return {function.instruction_id(k) for k in range(function.n_instructions())}


def rewritten(function: ca.Function, arguments: Sequence[ca.SX], rule: Rule) -> list[ca.SX]:
    """Call the SX function `function` on `arguments`, with the operations that `rule` replaces."""
    results = [ca.SX.zeros(function.sparsity_out(i)) for i in range(function.n_out())]
    nodes = function.instructions_sx()
    work: dict[int, ca.SX] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        inputs, outputs = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[outputs[0]].nz[outputs[1]] = work[inputs[0]]
        elif operation == ca.OP_INPUT:
            work[outputs[0]] = arguments[inputs[0]].nz[inputs[1]]
        elif operation == ca.OP_CONST:
            work[outputs[0]] = ca.SX(function.instruction_constant(k))
        else:
            called = nodes[k].which_function() if operation == ca.OP_CALL else None
            operands = [work[slot] for slot in inputs]
            made = rule(operation, operands, called) or _applied(operation, operands, called)
            work.update(zip(outputs, made, strict=True))
    return results


def _applied(operation: int, operands: list[ca.SX], called: Any) -> list[ca.SX]:
    if called is None:
        apply = ca.SX.unary if len(operands) == 1 else ca.SX.binary
        return [apply(operation, *operands)]
    remaining = iter(operands)
    arguments = [
        ca.SX(pattern, ca.vertcat(ca.SX(0, 1), *(next(remaining) for _ in range(pattern.nnz()))))
        for pattern in map(called.sparsity_in, range(called.n_in()))
    ]
    return [value.nz[i] for value in called.call(arguments) for i in range(value.nnz())]
