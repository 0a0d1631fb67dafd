"""The derivatives of a model with respect to its parameters, as more nodes of its graph.

This is reverse-mode differentiation at each data point (Griewank and Walther, "Evaluating
Derivatives", 2nd ed., chapter 3). The adjoint of a node is the derivative of the model
with respect to that node. It is kept as a sum of terms

    coefficient * vector where mask holds, and 0 elsewhere.

Scalar factors collect in the coefficient, so they cost no pass over the points. A mask
comes from `where`, `maximum` and the like, and is applied last. So a branch that was not
chosen adds 0 even if its derivative is NaN, as that of a square root below 0 is.

At a kink the derivative is that of one side, as a finite difference would find it.
"""

import math
from collections.abc import Iterator, Sequence

from cqdds._fit.trace.graph import Node, Operand, ancestors

# It maps each term's vector and mask to its coefficient. None stands for all ones.
_Adjoint = dict[tuple[Node | None, Node | None], Node]
# An operand, the factors of the partial derivative with respect to it, and a mask.
_Partial = tuple[Node, Sequence[Operand], Node | None]

_COMPARISONS = ("less", "less_equal", "equal")


def jacobian(model: Node, parameters: Sequence[int]) -> list[Node]:
    """The model's derivative with respect to each of these parameters."""
    graph, wanted = model.graph, sum(1 << j for j in parameters)
    adjoints: dict[Node, _Adjoint] = {model: {(None, None): graph.constant(1.0)}}
    for node in reversed(ancestors([model])):
        if node not in adjoints or not node.operands:
            continue
        for operand, factors, mask in _partials(node, wanted):
            if operand.parameters & wanted:
                terms = _multiplied(adjoints[node], factors, mask)
                _accumulate(adjoints.setdefault(operand, {}), terms)
    sums = (adjoints.get(graph.parameter(j)) for j in parameters)
    return [_total(terms) if terms else graph.constant(0.0) for terms in sums]


def linear_parameters(
    model: Node, parameters: Sequence[int], columns: Sequence[Node]
) -> list[bool]:
    """Which parameters the model is jointly linear in, given their derivatives.

    Of the two in a product a b, only the first is.
    """
    compared = 0
    for node in ancestors([model]):
        if node.operation in _COMPARISONS or node.operation == "copysign":
            compared |= node.parameters
    linear = 0
    for j, column in zip(parameters, columns, strict=True):
        if not (column.parameters & (linear | 1 << j) or compared & 1 << j):
            linear |= 1 << j
    return [bool(linear & 1 << j) for j in parameters]


def rounding_bound(model: Node) -> Node:
    """The model's rounding error to first order, in units of the machine epsilon.

    This is a running error bound (Higham, "Accuracy and Stability of Numerical
    Algorithms", section 3.3). Each operation adds its own size to the errors of its
    operands, times their partial derivatives. One of those that is NaN is left out.
    """
    bounds: dict[Node, Node] = {}
    for node in ancestors([model]):
        if not node.operands or node.operation in _COMPARISONS:
            continue
        bound = abs(node)
        for operand, factors, mask in _partials(node, -1):
            if operand in bounds:
                term = bounds[operand]
                for factor in factors:
                    term = abs(term * factor)
                is_number = term.apply("equal", term)
                bound += (is_number if mask is None else is_number * mask).where(
                    term, 0.0
                )
        bounds[node] = bound
    return bounds.get(model, abs(model))


def _partials(node: Node, wanted: int) -> Iterator[_Partial]:
    """Those of a costly operand are skipped unless it depends on a wanted parameter."""
    operation, a, b = node.operation, node.operands[0], node.operands[-1]
    if operation in ("add", "subtract"):
        yield a, (), None
        yield b, (1.0 if operation == "add" else -1.0,), None
    elif operation == "multiply":
        yield a, (b,), None
        yield b, (a,), None
    elif operation == "divide":
        yield a, (1.0 / b,), None
        yield b, (1.0 / b, node, -1.0), None
    elif operation == "power":
        if a.parameters & wanted:
            yield a, (b, node / a), _may_be_nonzero(a)
        yield b, (node, a.apply("log")), node.is_nonzero()
    elif operation == "sqrt":
        yield a, (0.5, 1.0 / node), _may_be_nonzero(a)
    elif operation == "copysign":
        yield a, [node.graph.apply("copysign", 1.0, each) for each in (a, b)], None
    elif operation == "where":
        yield node.operands[1], (), a
        yield b, (), a.is_zero()
    elif operation in ("maximum", "minimum"):
        # A tie goes to the operand that can move.
        a, b = (a, b) if a.parameters & wanted else (b, a)
        is_first = a >= b if operation == "maximum" else a <= b
        yield a, (), is_first
        yield b, (), is_first.is_zero()
    elif operation not in _COMPARISONS:
        yield a, _slope_of_function(node, a), None


def _slope_of_function(node: Node, x: Node) -> Sequence[Operand]:
    match node.operation:
        case "exp":
            return (node,)
        case "expm1":
            return (x.apply("exp"),)
        case "log":
            return (1.0 / x,)
        case "log1p":
            return (1.0 / (1.0 + x),)
        case "sin":
            return (x.apply("cos"),)
        case "cos":
            return -1.0, x.apply("sin")
        case "arctan":
            return (1.0 / (1.0 + x * x),)
    sign = {"small_erf": 1.0, "erfc": -1.0}[node.operation]
    return sign * 2 / math.sqrt(math.pi), (-(x * x)).apply("exp")


def _may_be_nonzero(node: Node) -> Node | None:
    """A mask without the points at which a node is 0 whatever the parameters are.

    (t / lifetime) ** shape has an infinite slope at t = 0, but no parameter can move it
    there, so its derivatives are 0.
    """
    mask, waiting, seen = None, [node], set()
    while waiting:
        if (factor := waiting.pop()) in seen:
            continue
        seen.add(factor)
        if not factor.parameters:
            has_zeros = factor.is_vector and not (
                factor.operation == "constant" and factor.payload.all()
            )
            mask = _both(mask, factor.is_nonzero() if has_zeros else None)
        elif factor.operation == "multiply":
            waiting += factor.operands
        elif factor.operation in ("divide", "sqrt", "copysign"):
            waiting.append(factor.operands[0])
    return mask


def _both(mask: Node | None, other: Node | None) -> Node | None:
    if mask is None or other is None:
        return other if mask is None else mask
    return mask.where(other, 0.0)


def _multiplied(
    adjoint: _Adjoint, factors: Sequence[Operand], mask: Node | None
) -> _Adjoint:
    vectors = [f for f in factors if isinstance(f, Node) and f.is_vector]
    if vectors and len(adjoint) > 1:  # sum the terms first, and multiply once
        adjoint = _merged(adjoint)
    product: _Adjoint = {}
    for (vector, own_mask), coefficient in adjoint.items():
        for factor in factors:
            if isinstance(factor, Node) and factor.is_vector:
                vector = factor if vector is None else vector * factor
            else:
                coefficient = coefficient * factor
        _accumulate(product, {(vector, _both(own_mask, mask)): coefficient})
    return product


def _accumulate(adjoint: _Adjoint, terms: _Adjoint) -> None:
    for key, coefficient in terms.items():
        adjoint[key] = adjoint[key] + coefficient if key in adjoint else coefficient


def _merged(adjoint: _Adjoint) -> _Adjoint:
    """The same sum as one term, whose mask holds where any term's does."""
    total, masks = _total(adjoint), [mask for _, mask in adjoint]
    union = None if None in masks else masks[0]
    for mask in masks[1:]:
        if union is not None and mask is not None and mask is not union:
            union = union.where(1.0, mask)
    if total.is_vector:
        return {(total, union): total.graph.constant(1.0)}
    return {(None, union): total}


def _total(adjoint: _Adjoint) -> Node:
    terms = []
    for (vector, mask), coefficient in adjoint.items():
        term = coefficient if vector is None else vector * coefficient
        terms.append(term if mask is None else mask.where(term, 0.0))
    return sum(terms[1:], terms[0])
