"""A large subproblem, solved for only the variables that do not end on a bound.

`QPSolver` takes O(n²) time for each bound that becomes active. In a problem such as the
weights of a portfolio, most do. So those are guessed first, from the separable problem in
which B is replaced by its diagonal. For the multipliers λ of the rows A, its solution is

    p_j(λ) = clamp(-(g + Aᵀ λ)_j / B_jj),

and each λ_i is found in turn by bisection. The variables that lie well beyond a bound are
fixed there, and the solver finds the others exactly. If a fixed variable's multiplier
then has the wrong sign, it is released and the solve is repeated. So the guess affects
only the time, and not the solution.
"""

from libc.math cimport INFINITY, fabs

from cqdds._core.inline.dense cimport (
    factorise,
    multiply_factored,
    solve_lower,
    solve_upper,
)
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row
from cqdds._core.local cimport Subproblem

# Smaller subproblems are solved whole.
cdef Py_ssize_t MIN_WORKING_SET_VARIABLES = 60
# So are those with fewer variables than this for each row.
cdef Py_ssize_t MIN_VARIABLES_PER_ROW = 4
# The sweeps over the rows' multipliers, if there are several rows.
cdef Py_ssize_t GUESS_SWEEPS = 4
# The limit on the doublings, and then on the halvings, of a multiplier's bracket.
cdef Py_ssize_t BISECTIONS = 40
# So that the rows can be met, this many variables that were guessed to be on a bound stay
# free, and two more for each row. They are those that were nearest to being free.
cdef Py_ssize_t SPARE_VARIABLES = 10
# After this many solves, the subproblem is solved whole.
cdef Py_ssize_t MAX_RELEASES = 6


cdef bint solve_on_working_set(
    Subproblem problem, const double* factor, const double* gradient, double* step
) noexcept nogil:
    """Write the solution and its multipliers, or return False to have it solved whole."""
    cdef Py_ssize_t j, free, _
    if MIN_VARIABLES_PER_ROW * problem.row_count > problem.dim:
        return False
    guess_sides(problem, factor, gradient)
    for _ in range(MAX_RELEASES):
        free = 0
        for j in range(problem.dim):
            if problem.sides[j] == 0:
                problem.free[free] = j
                free += 1
        if free == 0 or free == problem.dim:
            return False
        if not solve_for_free(problem, factor, gradient, free, step):
            return False
        if not release_variables(problem, factor, gradient, free, step):
            return True
    return False


cdef void guess_sides(
    Subproblem problem, const double* factor, const double* gradient
) noexcept nogil:
    """Set `sides` to 1 or -1 for the variables to fix on an upper or a lower bound."""
    cdef Py_ssize_t i, j, k, _, n = problem.dim, rows = problem.row_count
    cdef double* diagonal = &problem.vectors[0, 0]
    cdef double* slopes = &problem.vectors[1, 0]  # g + Aᵀ λ
    cdef double* margins = &problem.vectors[2, 0]
    cdef double* multipliers = &problem.vectors[3, 0]
    cdef double unbounded, excess
    for j in range(n):
        diagonal[j] = dot(factor + j * n, factor + j * n, j + 1)
    copy_row(slopes, gradient, n)
    fill_row(multipliers, 0.0, rows)
    for _ in range(GUESS_SWEEPS if rows > 1 else 1):
        for i in range(rows):
            add_row(slopes, -multipliers[i], &problem.rows[i, 0], n)
            multipliers[i] = separable_multiplier(problem, i, diagonal, slopes)
            add_row(slopes, multipliers[i], &problem.rows[i, 0], n)

    for j in range(n):
        unbounded = -slopes[j] / diagonal[j]
        excess = max(unbounded - problem.upper[j], problem.lower[j] - unbounded)
        margins[j] = excess / problem.sizes[j] if excess > 0 else INFINITY
        problem.sides[j] = 0.0
        if problem.lower[j] == problem.upper[j]:
            problem.sides[j], margins[j] = 1.0, INFINITY
        elif excess > 0:
            problem.sides[j] = 1.0 if unbounded > problem.upper[j] else -1.0
    rank_by_key(&problem.free[0], n, margins, &problem.solver.active[0])
    for k in range(SPARE_VARIABLES + 2 * rows):
        if margins[problem.free[k]] < INFINITY:
            problem.sides[problem.free[k]] = 0.0


cdef double separable_multiplier(
    Subproblem problem, Py_ssize_t i, const double* diagonal, const double* slopes
) noexcept nogil:
    """The λ_i at which row i holds. The row's value falls as λ_i rises."""
    cdef double value = separable_value(problem, i, diagonal, slopes, 0.0)
    cdef double target = clamp(value, problem.row_lower[i], problem.row_upper[i])
    cdef double gap = value - target, sensitivity = 0.0, near = 0.0, middle
    cdef Py_ssize_t j, _
    for j in range(problem.dim):
        sensitivity += problem.rows[i, j] * problem.rows[i, j] / diagonal[j]
    if gap == 0 or sensitivity == 0:
        return 0.0
    cdef double far = gap / sensitivity  # the solution if no variable were on a bound
    for _ in range(BISECTIONS):
        if gap * (separable_value(problem, i, diagonal, slopes, far) - target) <= 0:
            break
        near, far = far, 2.0 * far
    for _ in range(BISECTIONS // 2):
        middle = 0.5 * (near + far)
        if gap * (separable_value(problem, i, diagonal, slopes, middle) - target) > 0:
            near = middle
        else:
            far = middle
    return far


cdef double separable_value(
    Subproblem problem, Py_ssize_t i, const double* diagonal, const double* slopes,
    double multiplier,
) noexcept nogil:
    """Row i's product with p(λ), where `slopes` lacks that row's own term."""
    cdef const double* row = &problem.rows[i, 0]
    cdef double value = 0.0, unbounded
    cdef Py_ssize_t j
    for j in range(problem.dim):
        unbounded = -(slopes[j] + multiplier * row[j]) / diagonal[j]
        value += row[j] * clamp(unbounded, problem.lower[j], problem.upper[j])
    return value


cdef bint solve_for_free(
    Subproblem problem, const double* factor, const double* gradient, Py_ssize_t count,
    double* step,
) noexcept nogil:
    """Solve for the `count` free variables, as `Subproblem.solve_qp` does for all."""
    cdef Py_ssize_t i, j, k, n = problem.dim
    cdef const Py_ssize_t* free = &problem.free[0]
    cdef double* reduced = &problem.reduced_factor[0, 0]
    cdef double* slopes = &problem.vectors[0, 0]
    cdef double* y = &problem.vectors[1, 0]
    cdef double* normal
    cdef double fixed_part
    for j in range(n):
        step[j] = bound_on_side(problem, j, problem.sides[j])
    multiply_factored(slopes, factor, step, n)
    for i in range(count):
        y[i] = -(gradient[free[i]] + slopes[free[i]])
        for k in range(i + 1):
            reduced[i * count + k] = dot(
                factor + free[i] * n, factor + free[k] * n, free[k] + 1
            )
    if not factorise(reduced, reduced, count, 0.0):
        return False
    solve_lower(reduced, y, count)

    for k in range(count + problem.row_count):
        normal = &problem.solver.normals[k, 0]
        if k < count:
            fill_row(normal, 0.0, count)
            normal[k] = 1.0
            problem.solver.lower[k] = problem.lower[free[k]]
            problem.solver.upper[k] = problem.upper[free[k]]
        else:
            i = k - count
            for j in range(count):
                normal[j] = problem.rows[i, free[j]]
            fixed_part = dot(&problem.rows[i, 0], step, n)
            problem.solver.lower[k] = problem.row_lower[i] - fixed_part
            problem.solver.upper[k] = problem.row_upper[i] - fixed_part
        solve_lower(reduced, normal, count)
    problem.solver.dim = count
    cdef bint is_solved = problem.solver.solve(y, count + problem.row_count)
    problem.solver.dim = n
    solve_upper(reduced, y, count)
    for k in range(count):
        j = free[k]
        step[j] = clamp(y[k], problem.lower[j], problem.upper[j])
        if problem.solver.sides[k] != 0:
            step[j] = bound_on_side(problem, j, problem.solver.sides[k])
    for i in range(problem.constraints):
        problem.multipliers[i] = problem.solver.multipliers[count + i]
    return is_solved and fabs(dot(y, y, count)) < INFINITY


cdef bint release_variables(
    Subproblem problem, const double* factor, const double* gradient, Py_ssize_t count,
    const double* step,
) noexcept nogil:
    """Free each fixed variable that would gain by leaving its bound. Is there any?"""
    cdef Py_ssize_t i, j, n = problem.dim
    cdef double* slopes = &problem.vectors[0, 0]  # of the Lagrangian: g + B p + Aᵀ λ
    cdef bint has_released = False
    multiply_factored(slopes, factor, step, n)
    add_row(slopes, 1.0, gradient, n)
    for i in range(problem.row_count):
        add_row(slopes, problem.solver.multipliers[count + i], &problem.rows[i, 0], n)
    for j in range(n):
        if problem.sides[j] * slopes[j] > 0 and problem.lower[j] < problem.upper[j]:
            problem.sides[j] = 0.0
            has_released = True
    return has_released


cdef inline double bound_on_side(
    Subproblem problem, Py_ssize_t j, double side
) noexcept nogil:
    if side == 0:
        return 0.0
    return problem.upper[j] if side > 0 else problem.lower[j]
