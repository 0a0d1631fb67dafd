"""Algorithm 1 of the paper: C-QDDS, and plain QDDS.

Each agent holds, for each coordinate r, its last two values of

    δ = exp(2kr) - 5 exp(-2kr) + 4kr + 4.                                 (equation 19)

An iteration nudges one agent's δ, converts it back to a position, and evaluates a point
between that position and the best point so far, g. By the paper's line numbers:

    1-5    Choose k, θ, ν and the number of iterations T.          `__init__`
    6-10   Give each agent two positions, r(1) and r(2).           `propose_starts`
    11     Compute δ(1) and δ(2) by equation 19.                   `learn`
    12-13  For t = 3, ..., T:                                      `propose`
    14       α = (1 - ν)(T - t)/T + ν (equation 24).               `learning_rate`
    15       Select an agent at random.                            `select_agent`
    16-26    Compute δ(t) from δ(t-1) and δ(t-2).                  `updated_delta`
    27       Solve equation 25, the inverse of 19, for r(t).       `well.pxi`
    28       Draw the weight ρ (equation 27).                      `draw_weight`
    29       x = ρ r(t) + (1 - ρ) g (equation 28).                 `mix_with_best`
    30-34    Evaluate x, and replace g if x is better.             the engine's driver
    35-36    Go on to t + 1.                                       `learn`

Plain QDDS differs only in line 28, where ρ is uniform (equation 26). The paper also
proposes two variants: other chaotic maps in line 28 (section 9, see `maps.pxi`), and a
random walk in place of lines 16-26 (section 7, see `draw_walk_steps`).

The paper leaves three things open. The test on δ in line 13 is read as the guard of
lines 17-24 for each coordinate, and does not end the run. The point x is not written
back to the agent. Several agents may move in one iteration (sections 6 and 9), each by
lines 15-29.

Lines 14-28 never look at a cost, so `plan_moves` runs them for a block of moves ahead
of the evaluations. That changes no result, and lets line 27 work on long vectors. Only a
user's map is called move by move, so that an error in it ends the run at the right move.
"""

cimport cython
from libc.math cimport fabs

from cqdds._core.base cimport State, Stream
from cqdds._core.engine cimport Method
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.paper cimport next_weight

from numbers import Real

import numpy as np

cdef enum:
    # Line 12. Iterations 1 and 2 evaluate the starting positions.
    FIRST_MOVE = 3

# Line 2 and section 5.2: θ = 0.001 Normal(0, 0.5), so this is its standard deviation.
cdef double THETA_DEVIATION = 5e-4
# The random walk's θ unless one is given. Its steps then fill the band of equation 23.
cdef double WALK_THETA = 1.0


cdef inline double learning_rate(double t, double last_t, double nu) noexcept nogil:
    """Line 14, equation 24: α falls linearly from 1 to ν, and then stays there."""
    return (1 - nu) * max(0.0, last_t - t) / last_t + nu


cdef inline double updated_delta(
    double previous, double older, double rate, double in_band_factor
) noexcept nogil:
    """Lines 17-25: δ(t) from `previous` = δ(t-1), `older` = δ(t-2) and `rate` = θα.

    The gradient ∇δ is δ(t-1) - δ(t-2). Each pair of the paper's four branches differs
    only in the sign of ∇δ, so they reduce to two with |∇δ|. In the band of equation 23,
    δ(t-2)/2 <= δ(t-1) <= 2 δ(t-2), the paper assigns nothing: `in_band_factor` is 1 to
    keep δ(t-1), or 0 for the value that a zero-filled array would hold.
    """
    cdef double step = rate * fabs(previous - older)
    cdef bint is_above_band = previous > 2.0 * older  # lines 17 and 19
    cdef bint is_below_band = previous < 0.5 * older  # lines 21 and 23
    if is_above_band:
        return previous - step  # lines 18 and 20
    if is_below_band:
        return previous + step  # lines 22 and 24
    return previous * in_band_factor


cdef inline void mix_with_best(
    double* x, double rho, const double* r, const double* best, Py_ssize_t dim
) noexcept nogil:
    """Line 29, equations 26 and 28: x = ρ r + (1 - ρ) g."""
    cdef Py_ssize_t j
    for j in range(dim):
        x[j] = rho * r[j] + (1.0 - rho) * best[j]


@cython.final
cdef class QDDS(Method):
    cdef Py_ssize_t agents
    cdef Py_ssize_t movers                 # the agents that move in each iteration
    cdef double theta, nu                  # θ and ν
    cdef double chaos                      # c, the latest value of the chaotic sequence
    cdef ChaoticMap other_map              # its formula is NULL unless one is named
    cdef object users_map                  # a Python function, or None
    cdef bint is_random_walk               # section 7's update of δ
    cdef bint starts_in_unit_cube          # and not anywhere in the box
    cdef bint has_uniform_weights          # plain QDDS
    cdef const double[::1] sorted_weights  # the whole run's, or empty if not sorted
    cdef Py_ssize_t[::1] order             # a permutation of the agents
    cdef Deltas deltas                     # every agent's δ, and the positions r

    cdef double[::1] weights               # ρ for each move of the current block
    cdef double[::1] walk_steps            # a row for each move, in a random walk
    cdef Py_ssize_t next_move              # the first of those not yet proposed
    cdef Py_ssize_t moves_planned          # since the start of the run

    def __init__(self, task, settings, State state) -> None:
        """Lines 1-5. `Method` holds T as `horizon`, and g as `best`."""
        Method.__init__(self, task, state, settings.agents)
        self.agents = settings.agents
        self.movers = self.agents if settings.movers == "all" else settings.movers
        self.nu = settings.nu
        self.starts_in_unit_cube = settings.start == "unit"
        self.has_uniform_weights = settings.weights == "uniform"
        self.other_map = map_named(settings.weights)
        self.users_map = settings.weights if callable(settings.weights) else None
        self.is_random_walk = settings.update == "random-walk"

        cdef double normal
        self.stream.fill_normal(&normal, 1)
        theta = settings.theta
        if theta is None:
            theta = WALK_THETA if self.is_random_walk else THETA_DEVIATION * normal
        state.real("qdds.theta", &self.theta, theta)
        state.real("qdds.chaos", &self.chaos, first_value(&self.other_map, self.stream))
        if self.users_map is not None:
            # It stays one value ahead, so a faulty map fails before any evaluation.
            self.advance_users_map()
        if settings.weights == "sorted":
            self.sorted_weights = self.tapering_weights()
        else:
            self.sorted_weights = state.scratch(0)

        cdef Py_ssize_t agent
        self.order = state.index_row("qdds.order", self.agents, self.agents)
        for agent in range(self.agents):
            self.order[agent] = agent
        self.deltas = Deltas.__new__(Deltas)
        self.deltas.allocate(settings, self.dim, state)

        cdef Py_ssize_t block_size = self.deltas.block_size
        self.weights = state.row("qdds.weights", block_size)
        if self.is_random_walk:
            self.walk_steps = state.scratch(block_size * self.dim)
        state.count("qdds.cursor", &self.next_move, block_size, 0, block_size)
        state.count("qdds.planned", &self.moves_planned, 0)

    cdef Py_ssize_t propose_starts(self) noexcept nogil:
        """Lines 6-10, for one of the two starting positions of every agent."""
        cdef Py_ssize_t agent
        if not self.starts_in_unit_cube:
            return self.propose_uniformly()
        for agent in range(self.agents):
            copy_row(&self.points[agent, 0], self.stream.take(self.dim), self.dim)
        self.place_starts()
        return self.agents

    cdef Py_ssize_t propose(self) noexcept nogil:
        """One iteration, up to line 29. The driver then does lines 30-34."""
        cdef Py_ssize_t row
        if self.is_starting():
            return self.propose_starts()
        for row in range(self.movers):
            if self.next_move == self.deltas.block_size:
                self.plan_moves()
            if self.users_map is not None:
                self.weights[self.next_move] = self.take_users_weight()  # line 28
            mix_with_best(
                &self.points[row, 0], self.weights[self.next_move],
                self.deltas.position(self.next_move), &self.best[0], self.dim,
            )
            self.next_move += 1
        return self.movers

    cdef void learn(self, Py_ssize_t count) noexcept nogil:
        if self.is_starting():
            self.deltas.push_positions(self.points, count)  # line 11
        self.iteration += 1  # line 35

    cdef inline bint is_starting(self) noexcept nogil:
        return self.iteration + 1 < FIRST_MOVE

    cdef void plan_moves(self) noexcept nogil:
        """Lines 14-28 for the next block of moves."""
        cdef Py_ssize_t first_t = FIRST_MOVE + self.moves_planned // self.movers
        cdef Py_ssize_t first_turn = self.moves_planned % self.movers
        cdef Py_ssize_t move, t = first_t, turn = first_turn
        cdef double alpha
        # The draws have a loop of their own. The other loop branches at random, which
        # would keep the processor from predicting the Chebyshev map's branches.
        for move in range(self.deltas.block_size):
            self.deltas.assign(move, self.select_agent(turn))  # line 15
            if self.users_map is None:
                self.weights[move] = self.draw_weight(t)  # line 28
            if self.is_random_walk:
                self.draw_walk_steps(&self.walk_steps[move * self.dim], t)
            self.moves_planned += 1
            turn += 1
            if turn == self.movers:
                turn = 0
                t += 1
        for move in range(self.deltas.block_size):
            if self.is_random_walk:
                self.deltas.multiply(move, &self.walk_steps[move * self.dim])
            elif self.deltas.needs_update(move):
                t = first_t + (first_turn + move) // self.movers
                alpha = learning_rate(t, self.horizon, self.nu)  # line 14
                self.deltas.update(move, self.theta * alpha)  # lines 16-26
        self.deltas.solve()  # line 27
        self.next_move = 0

    cdef inline Py_ssize_t select_agent(self, Py_ssize_t turn) noexcept nogil:
        """Line 15, for the iteration's mover number `turn`, without replacement."""
        if self.movers == self.agents:
            return turn
        if self.movers == 1:
            return self.stream.below(self.agents)
        # One step of a Fisher-Yates shuffle.
        cdef Py_ssize_t other = turn + self.stream.below(self.agents - turn)
        self.order[turn], self.order[other] = self.order[other], self.order[turn]
        return self.order[turn]

    cdef inline double draw_weight(self, Py_ssize_t t) noexcept nogil:
        """Line 28: ρ from equation 27, from another map, or uniform (equation 26)."""
        cdef Py_ssize_t sorted_count = self.sorted_weights.shape[0]
        if sorted_count > 0:
            return self.sorted_weights[min(self.moves_planned, sorted_count - 1)]
        if self.has_uniform_weights:
            return self.stream.uniform()
        if self.other_map.formula != NULL:
            self.chaos = self.other_map.formula(
                restarted_if_stuck(&self.other_map, self.chaos, self.stream)
            )
            return min(1.0, fabs(self.chaos))  # rounding may carry a map just past 1
        return next_weight(&self.chaos, t, self.stream)

    cdef void draw_walk_steps(self, double* steps, Py_ssize_t t) noexcept nogil:
        """Section 7's random walk in δ: write log₂ Λ for each coordinate.

        The paper gives no formula for the walk, so it is taken from equation 22,
        δ(t) = Λ δ(t-1) with 1/2 < Λ < 2. Here log₂ Λ is uniform on ±θα. With θ = 1, Λ
        stays in that range, and a larger θ takes longer steps.
        """
        cdef const double* u = self.stream.take(self.dim)
        cdef double rate = self.theta * learning_rate(t, self.horizon, self.nu)
        cdef Py_ssize_t j
        for j in range(self.dim):
            steps[j] = rate * (2.0 * u[j] - 1.0)

    cdef double take_users_weight(self) noexcept with gil:
        """Return ρ, and compute the next. An error is raised when the step has ended."""
        cdef double weight = fabs(self.chaos)
        try:
            self.advance_users_map()
        except BaseException as error:
            self.state.held.hold(error)
        return weight

    cdef int advance_users_map(self) except -1:
        cdef double c = restarted_if_stuck(&self.other_map, self.chaos, self.stream)
        value = self.users_map(c)
        if not (isinstance(value, (float, Real)) and -1 <= value <= 1):
            raise ValueError(
                f"weights must return a number between -1 and 1, but it returned "
                f"{value!r} for {c!r}"
            )
        self.chaos = value
        return 0

    cdef object tapering_weights(self):
        """The whole run's Chebyshev weights, largest first (section 4.1.1)."""
        count = max(1, <Py_ssize_t>self.horizon + 1 - FIRST_MOVE) * self.movers
        result = np.empty(count)
        cdef double[::1] negated = result
        cdef Py_ssize_t move, t
        for move in range(count):
            t = FIRST_MOVE + move // self.movers
            negated[move] = -next_weight(&self.chaos, t, self.stream)
        result.sort()
        return -result


def chebyshev_weights(Stream stream, Py_ssize_t count):
    """The weights of iterations 3, 4, ... with one mover, for Figures 2 and 3."""
    cdef double chaos = stream.uniform()
    return np.array(
        [next_weight(&chaos, t, stream) for t in range(FIRST_MOVE, FIRST_MOVE + count)]
    )
