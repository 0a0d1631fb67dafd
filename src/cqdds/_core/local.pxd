"""What other modules use of the descent. local.pyx has an overview and the notation.

They use `Descent`, `TrustRegion` and `QPSolver`. Cython needs the whole layout of a
class that it shares, so the types of a descent's fields are declared here too. The
implementations of `Derivatives` and `Model`, and the line search, are private.
"""

cimport cython

from cqdds._core.schedule cimport Domain, Polytope, Reason, Search


@cython.final
cdef class Point:
    cdef double[::1] x
    cdef double[::1] outcome  # the residuals, then the constraints' values
    cdef Py_ssize_t outputs   # how many values the outcome has
    cdef double cost, violation, merit

    cdef void assign(
        self, const double* x, double cost, double violation, const double* outcome
    ) noexcept nogil
    cdef void copy(self, Point other) noexcept nogil


@cython.final
cdef class Scaling:
    cdef Domain domain
    cdef Py_ssize_t dim
    cdef Py_ssize_t[::1] is_log    # the variable's coordinate is log |x_j|
    cdef double[::1] sizes         # s_j: the length of a large step in each coordinate
    cdef double[::1] min_sizes     # keep s_j from vanishing as x_j crosses zero
    cdef double[::1] size_factors  # corrections to s_j from the derivatives; usually 1

    cdef void begin(self, const double* x) noexcept nogil
    cdef void move_to(self, const double* x) noexcept nogil
    cdef bint switch_logs(self, const double* x, bint may_use_logs) noexcept nogil
    cdef bint may_be_log(self, Py_ssize_t j, double x) noexcept nogil
    cdef void cap_min_size(self, Py_ssize_t j, double length) noexcept nogil
    cdef void even_out(self, const double* x, const double* gradient) noexcept nogil
    cdef bint suggests_logs(self, const double* x) noexcept nogil
    cdef bint has_vanished(self, const double* x) noexcept nogil
    cdef void lower_min_size(self, Py_ssize_t j, double x, double size) noexcept nogil
    cdef void raise_min_size(self, Py_ssize_t j, double size) noexcept nogil
    cdef void correct_size(self, Py_ssize_t j, double size) noexcept nogil
    cdef bint undo_enlargements(self) noexcept nogil
    cdef double max_norm(self, const double* step) noexcept nogil
    cdef double norm(self, const double* step) noexcept nogil
    cdef double add_step(self, Py_ssize_t j, double x, double step) noexcept nogil
    cdef double step_between(self, Py_ssize_t j, double x, double end) noexcept nogil
    cdef double magnitude(self, Py_ssize_t j, double x) noexcept nogil


# What a descent knows when it can make no progress. See termination.pxi.
cdef struct StallInfo:
    bint is_minimum            # the model predicts no decrease that matters
    bint is_certain            # it predicts none beyond rounding error
    bint is_flat               # a trial that should have changed the merit did not
    bint is_final              # the descent may take no step
    bint is_best               # no search has found a lower cost
    double unexplained_change  # of the merit at the last trial, beyond the linear term
    double resolution          # with a supplied gradient, the least R that can be seen
    double total_decrease      # of the cost, since the descent began
    double jacobian_error      # `Model.jacobian_error`


# A source of derivatives. derivatives.pxi states the contract.
cdef class Derivatives:
    cdef Scaling scaling
    cdef Py_ssize_t dim, residuals
    cdef Py_ssize_t outputs  # the number of residuals and constraints
    cdef Py_ssize_t count    # the number of points that it wants evaluated

    cdef double[::1] gradient         # of the cost
    cdef double[:, ::1] jacobian      # transposed: [j, i] is ∂ output_i / ∂ x_j
    cdef double[::1] absolute_errors  # the norm of the error in each ∂r / ∂x_j
    cdef double[::1] relative_errors  # the same, divided by the norm of ∂r / ∂x_j
    cdef double noise                 # the absolute noise in the cost; 0 if none is known
    cdef Py_ssize_t is_cheap          # they come with each trial, and need no probes
    cdef Py_ssize_t voids_model       # a source sets it to have a new model built

    cdef void begin(self, bint is_guess) noexcept nogil
    cdef void request(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil
    cdef void cancel(self) noexcept nogil
    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil
    cdef bint reads_trials(self) noexcept nogil
    cdef void keep(self, const double* x) noexcept nogil
    cdef bint wants_derivatives(self) noexcept nogil
    cdef void observe(
        self, Py_ssize_t index, const double* x, double cost, const double* outcome
    ) noexcept nogil
    cdef bint learn(self, Point at) noexcept nogil
    cdef bint refine(
        self, Point at, const double* curvatures, StallInfo stall
    ) noexcept nogil
    cdef double error_at(self, Point at) noexcept nogil
    cdef double second_derivative(self, Py_ssize_t j, double error) noexcept nogil
    cdef bint is_on_plateau(self, Point at) noexcept nogil


@cython.final
cdef class QPSolver:
    cdef Py_ssize_t dim

    # The caller writes the constraints, one in each row: lower <= normals · y <= upper.
    cdef double[:, ::1] normals
    cdef double[::1] lower, upper

    # The results of a solve.
    cdef double[::1] multipliers  # y - y₀ + normalsᵀ multipliers = 0
    cdef double[::1] sides        # 1 at a row's upper limit, -1 at its lower, else 0

    # Workspace, in the notation of qp_solver.pxi.
    cdef double[::1] row_norms
    cdef Py_ssize_t active_count
    cdef Py_ssize_t[::1] active          # the active rows, in the order of their entry
    cdef double[:, ::1] basis, triangle  # Q and T
    cdef double[::1] in_basis            # d
    cdef double[::1] primal_direction    # z
    cdef double[::1] dual_direction      # u

    cdef bint solve(self, double* y, Py_ssize_t rows) noexcept nogil
    cdef Py_ssize_t most_violated(self, const double* y, Py_ssize_t rows) noexcept nogil
    cdef double violation(self, const double* y, Py_ssize_t row) noexcept nogil
    cdef bint enforce(self, double* y, Py_ssize_t row) noexcept nogil
    cdef double orthogonalise(self, Py_ssize_t row) noexcept nogil
    cdef void append(self, Py_ssize_t row, double squared_norm) noexcept nogil
    cdef void drop(self, Py_ssize_t position) noexcept nogil
    cdef void refine(self, double* y) noexcept nogil


@cython.final
cdef class Subproblem:
    cdef Py_ssize_t dim, constraints, equalities
    cdef Py_ssize_t first_constraint   # its index in an outcome
    cdef const double[:, ::1] jacobian  # a view of `Derivatives.jacobian`
    cdef const double[::1] x, sizes     # views of the iterate and of `Scaling.sizes`
    cdef Scaling scaling
    cdef Polytope polytope              # the linear inequalities, or None
    cdef QPSolver solver

    # The problem.
    cdef double[::1] lower, upper  # the bounds on the step
    cdef double[::1] values        # of the linearised constraints, at a step of 0

    # Those constraints and then the polytope: row_lower <= rows · p <= row_upper.
    cdef Py_ssize_t row_count
    cdef double[:, ::1] rows
    cdef double[::1] row_lower, row_upper

    # The results of a solve, besides the step.
    cdef double[::1] multipliers   # of the constraints
    cdef bint is_infeasible        # the linearised constraints could not all be met
    cdef bint is_unconstrained     # the step is the model's unconstrained minimum

    # Workspace, mainly for the quadratic that replaces the model in a restoring step.
    cdef double[:, ::1] work_matrix, work_factor
    cdef double[::1] work_vector
    # Workspace for working_set.pxi, which small problems do without.
    cdef double[::1] sides     # 1 or -1 if a variable is fixed on a bound, else 0
    cdef Py_ssize_t[::1] free  # the other variables
    cdef double[:, ::1] reduced_factor, vectors

    cdef void set_radius(self, double radius) noexcept nogil
    cdef void linearise(
        self, const double* outcome, const double* step, double margin_factor,
        double overshoot,
    ) noexcept nogil
    cdef void write_tolerances(self, const double* x, double* tolerances) noexcept nogil
    cdef bint solve(
        self, const double* factor, const double* gradient, double* step
    ) noexcept nogil
    cdef bint shortest_feasible_step(self, double* step) noexcept nogil
    cdef bint restoring_step(self, double* step) noexcept nogil
    cdef void require_all_constraints(self) noexcept nogil
    cdef bint solve_qp(
        self, const double* factor, const double* gradient, double* step
    ) noexcept nogil
    cdef void gather_rows(self) noexcept nogil
    cdef void write_rows(self, const double* factor) noexcept nogil
    cdef double linear_change(self, Py_ssize_t i, const double* step) noexcept nogil
    cdef double constraint_scale(self, Py_ssize_t i) noexcept nogil


@cython.final
cdef class Merit:
    cdef Subproblem subproblem        # may be None without constraints
    cdef Py_ssize_t constraints, equalities
    cdef Py_ssize_t first_constraint  # its index in an outcome
    cdef double[::1] multipliers, penalties, scales  # λ, μ and σ in merit.pxi
    cdef Py_ssize_t is_restoring      # only the violation counts

    cdef void reset(self) noexcept nogil
    cdef double of(self, double cost, const double* outcome) noexcept nogil
    cdef double penalty_term(self, Py_ssize_t i, double value) noexcept nogil
    cdef void update_penalties(self) noexcept nogil
    cdef double penalty_decrease(
        self, const double* outcome, const double* step
    ) noexcept nogil
    cdef void add_constraint_gradients(self, double* gradient, double sign) noexcept nogil


# A quadratic model about the iterate. model.pxi states the contract.
cdef class Model:
    cdef Derivatives derivatives
    cdef Scaling scaling
    cdef Subproblem subproblem   # None for limited-memory BFGS
    cdef Py_ssize_t dim
    cdef double[::1] gradient
    cdef double[::1] curvatures  # the Hessian's diagonal
    cdef bint converges_linearly  # so the last digits take as long as the first
    cdef double jacobian_error   # relative, as in gauss_newton.pxi; 0 without residuals

    cdef void linearise(self, Point at) noexcept nogil
    cdef void reset(self, Point at) noexcept nogil
    cdef void update(self, const double* step, double* gradient_change) noexcept nogil
    cdef bint solve(self, Point at, double radius, double* step) noexcept nogil
    cdef bint solve_corrected(
        self, Point trial, const double* trial_step, double* step
    ) noexcept nogil
    cdef double decrease(self, const double* step) noexcept nogil
    cdef double remaining_decrease(self, double predicted) noexcept nogil


# What the model predicts of a step p. φ(t) is the merit at x + t p.
cdef struct PredictedReduction:
    double merit     # φ(0)
    double slope     # -φ'(0), which is positive for a descent direction
    double decrease  # φ(0) - φ(1), by the quadratic model
    double error     # the absolute error in a merit, from rounding or noise
    double max_norm  # `Scaling.max_norm` of p
    double norm      # `Scaling.norm` of p


cdef enum Decision:
    ACCEPT   # move to the lowest trial
    RETRY    # try the same step, multiplied by the new `length`
    RESOLVE  # solve for a new step, within the new `radius`
    GIVE_UP  # no trial is likely to decrease the merit


# Chooses the lengths of steps. step_control.pxi states the contract.
cdef class StepControl:
    cdef double radius        # the limit on a step, relative to the sizes
    cdef double length        # t for the next trial, at x + t p
    cdef PredictedReduction predicted
    cdef bint is_step_cheap   # an iteration takes no more evaluations than a trial
    cdef Py_ssize_t attempts  # the batches of trials so far from this iterate

    cdef void begin(self, double radius) noexcept nogil
    cdef void start(self, PredictedReduction predicted) noexcept nogil
    cdef void observe(self, double length, double merit) noexcept nogil
    cdef Decision decide(self) noexcept nogil
    cdef void accept(self, double length, double merit) noexcept nogil


@cython.final
cdef class TrustRegion(StepControl):
    cdef double lowest_merit                     # among this step's trials
    cdef double shortest_length, shortest_merit  # of the shortest of them


@cython.final
cdef class Descent(Search):
    # For a policy to read.
    cdef Point iterate
    cdef Derivatives derivatives
    cdef Scaling scaling          # the coordinates of the derivatives
    cdef double start_cost
    cdef Reason verdict           # why it ends; RUNNING unless it ended by itself

    cdef bint has_jacobian(self) noexcept nogil
    cdef Reason conclude(self) noexcept nogil

    # The rest is private to `local`.
    cdef Model model
    cdef StepControl control
    cdef Subproblem subproblem
    cdef Merit merit

    cdef Py_ssize_t stage              # what the current batch is for
    cdef Py_ssize_t derivatives_only      # it takes derivatives at the start, and no step
    cdef Py_ssize_t is_guess           # the start is the user's
    cdef Py_ssize_t uses_logs          # it may take some of its steps in logarithms
    cdef Py_ssize_t awaits_convexity   # the first derivatives decide if it starts in them
    cdef Py_ssize_t is_concluding      # the policy has accepted the iterate as a minimum
    cdef Py_ssize_t needs_new_model    # the next derivatives reset the model
    cdef bint has_new_step             # the last batch led to a step from new derivatives
    cdef Py_ssize_t feasibility_steps  # taken since the verdict

    # The current step, and its trials.
    cdef double[::1] step, correction  # p and q in descent.pxi
    cdef Py_ssize_t corrections        # how often q has been computed for this step
    cdef double[::1] workspace         # 2 n numbers, for computing q
    cdef Py_ssize_t trials             # the points of the batch that are not probes
    cdef double[::1] trial_merits
    cdef Point trial                   # the first trial of the latest batch
    cdef Point lowest                  # the best trial of this step, or the best start
    cdef double lowest_length          # its t

    # The pair for the next secant update. The step is 0 if there is none.
    cdef double[::1] last_step, gradient_change

    # Progress, for the tests in termination.pxi.
    cdef double remaining_decrease  # of the merit, according to the model
    cdef double last_decrease       # of the merit, by the last accepted step
    cdef Py_ssize_t window          # the number of iterations in a window
    cdef double window_merit        # the merit when this window began
    cdef double window_decrease     # over a window that has just ended; else infinite
    cdef double settled_curvature   # the Hessian's trace after the last large decrease
    cdef double resolved_curvature  # the same after the last that was clear of the noise
    cdef Py_ssize_t stalls          # since the last decrease that was clear of the noise

    cdef double trial_length(self, Py_ssize_t index) noexcept nogil
    cdef Reason start(self) noexcept nogil
    cdef Reason request_derivatives(self) noexcept nogil
    cdef Reason await_probes(self) noexcept nogil
    cdef bint can_afford_probes(self) noexcept nogil
    cdef Reason update_model(self) noexcept nogil
    cdef Reason plan_step(self) noexcept nogil
    cdef void record_window(self) noexcept nogil
    cdef bint solve_model(self) noexcept nogil
    cdef Reason judge_trials(self) noexcept nogil
    cdef Reason accept(self, Point point, double length, bint has_probes) noexcept nogil
    cdef bint is_nonconvex(self) noexcept nogil
    cdef bint is_switch_due(self) noexcept nogil
    cdef bint switch_logs(self, bint may_use_logs) noexcept nogil
    cdef Reason handle_stall(self) noexcept nogil
    cdef Reason end(self, Reason reason) noexcept nogil
    cdef Reason step_into_feasible_set(self) noexcept nogil
