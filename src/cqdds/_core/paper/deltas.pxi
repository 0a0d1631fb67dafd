"""The agents' values of δ, and a block of their moves: the bookkeeping of `qdds.pxi`.

Nothing here adds to Algorithm 1. It does three things for range and speed.

- δ overflows a double at |kr| = 355, well inside the paper's boxes, so it is held as
  mantissa * 2^exponent (see `well.pxi`). The update of lines 17-25 is homogeneous in
  δ(t-1) and δ(t-2), so it is applied to both scaled by their larger power of two.
- Each move of a block puts its new δ in a queue, and equation 25 is then solved for the
  whole queue in one vectorised call.
- An agent is stationary once δ(t) = δ(t-1) in every coordinate and the update leaves
  such a pair alone. Its later moves reuse its last position, with no update or solve.
"""

cimport cython
from libc.math cimport INFINITY, M_LN2, rint

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport exp, power_of_two
from cqdds._core.inline.rows cimport copy_row, padded
from cqdds._core.paper cimport updated_delta

cdef enum:
    # A block holds about this many coordinates, so that it stays in the first cache.
    BLOCK_COORDINATES = 1024
    # With few variables, a longer block would plan too far past the end of a short run.
    MAX_BLOCK_MOVES = 128
    # The update runs on to a whole number of vectors, so arrays end with this padding.
    VECTOR_PADDING = 7


@cython.final
cdef class Deltas:
    cdef Py_ssize_t dim
    cdef double k
    cdef bint zero_in_band  # a δ in the band of equation 23 becomes 0

    # δ(t-1) and δ(t-2), with a row of `dim` values for each agent.
    cdef double[::1] mantissas, exponents
    cdef double[::1] older_mantissas, older_exponents

    # For each agent.
    cdef Py_ssize_t[::1] is_stationary
    cdef Py_ssize_t[::1] has_position  # its row of `last_positions` is set, or queued
    cdef double[:, ::1] last_positions

    # For each move of the block.
    cdef Py_ssize_t block_size
    cdef Py_ssize_t[::1] move_agents
    cdef Py_ssize_t[::1] queue_rows  # `block_size` if the move reuses the last position

    # The queue: rows of δ(t), and the positions r(t) that solve equation 25 for them.
    cdef Py_ssize_t queue_length
    cdef double[::1] queued_mantissas, queued_exponents, positions

    cdef int allocate(self, settings, Py_ssize_t dim, State state) except -1:
        cdef Py_ssize_t agents = settings.agents, size = agents * dim
        self.dim = dim
        self.k = settings.k
        self.zero_in_band = settings.in_band == "zero"

        self.older_mantissas = state.row("qdds.older_mantissas", size, VECTOR_PADDING)
        self.older_exponents = state.row("qdds.older_exponents", size, VECTOR_PADDING)
        self.mantissas = state.row("qdds.mantissas", size, VECTOR_PADDING)
        self.exponents = state.row("qdds.exponents", size, VECTOR_PADDING)
        self.is_stationary = state.index_row("qdds.is_resting", agents, 2)
        self.has_position = state.index_scratch(agents)
        self.last_positions = state.reals("qdds.resting_roots", (agents, dim))

        cdef Py_ssize_t moves = max(1, min(BLOCK_COORDINATES // dim, MAX_BLOCK_MOVES))
        self.block_size = moves
        self.move_agents = state.index_row("qdds.movers_planned", moves, agents)
        self.queue_rows = state.index_row("qdds.slots", moves, moves + 1)
        self.positions = state.row("qdds.roots", moves * dim)
        self.queued_mantissas = state.scratch(moves * dim + VECTOR_PADDING)
        self.queued_exponents = state.scratch(moves * dim + VECTOR_PADDING)
        return 0

    cdef void push_positions(
        self, const double[:, ::1] points, Py_ssize_t count
    ) noexcept nogil:
        """Shift δ(t-1) to δ(t-2), and set δ(t-1) from these points by equation 19."""
        cdef Py_ssize_t size = count * self.dim
        copy_row(&self.older_mantissas[0], &self.mantissas[0], size)
        copy_row(&self.older_exponents[0], &self.exponents[0], size)
        to_deltas(points, count, self.k, self.mantissas, self.exponents)

    cdef inline void assign(self, Py_ssize_t move, Py_ssize_t agent) noexcept nogil:
        """Give the move to an agent. Until an `update`, it reuses the last position."""
        self.move_agents[move] = agent
        self.queue_rows[move] = self.block_size

    cdef inline bint needs_update(self, Py_ssize_t move) noexcept nogil:
        return not self.is_stationary[self.move_agents[move]]

    cdef inline void update(self, Py_ssize_t move, double rate) noexcept nogil:
        """Advance the δ of the move's agent, and queue it unless its root is known."""
        cdef Py_ssize_t agent = self.move_agents[move]
        self.advance(agent, rate)
        self.is_stationary[agent] = self.is_fixed_point(agent)
        if not (self.is_stationary[agent] and self.has_position[agent]):
            self.enqueue(move)

    cdef inline void enqueue(self, Py_ssize_t move) noexcept nogil:
        """Add the first free row to the queue, as this move's."""
        self.queue_rows[move] = self.queue_length
        self.queue_length += 1
        self.has_position[self.move_agents[move]] = True

    cdef void advance(self, Py_ssize_t agent, double rate) noexcept nogil:
        """Lines 16-26. δ(t) also goes to the first free row of the queue."""
        cdef Py_ssize_t j, own = agent * self.dim, free = self.queue_length * self.dim
        cdef double mantissa, exponent, scale, previous, older, value
        cdef double in_band_factor = 0.0 if self.zero_in_band else 1.0
        cdef bint is_unchanged
        for j in range(padded(self.dim)):
            mantissa, exponent = self.mantissas[own + j], self.exponents[own + j]
            # `previous`, `older` and `value` are in units of 2^scale.
            scale = max(exponent, self.older_exponents[own + j])
            previous = mantissa * power_of_two(exponent - scale)
            older = self.older_mantissas[own + j] * power_of_two(
                self.older_exponents[own + j] - scale
            )
            value = updated_delta(previous, older, rate, in_band_factor)
            # Scaling underflows δ(t-1) if δ(t-2) is far larger. So where the update
            # changes nothing, keep the unscaled value.
            is_unchanged = value == previous
            scale = exponent if is_unchanged else scale
            value = mantissa if is_unchanged else value
            self.queued_mantissas[free + j] = wide_mantissa(value)
            self.queued_exponents[free + j] = wide_exponent(value, scale)
        self.push_free_row(agent)

    cdef void multiply(self, Py_ssize_t move, const double* log2_factors) noexcept nogil:
        """The random walk: δ(t) = Λ δ(t-1), given log₂ Λ. The result is queued."""
        cdef Py_ssize_t j, agent = self.move_agents[move]
        cdef Py_ssize_t own = agent * self.dim, free = self.queue_length * self.dim
        cdef double mantissa, exponent, gap, older, whole, value
        cdef double in_band_factor = 0.0 if self.zero_in_band else 1.0
        cdef bint is_in_band
        for j in range(self.dim):
            mantissa, exponent = self.mantissas[own + j], self.exponents[own + j]
            # δ(t-2) in units of 2^exponent. A gap of 3 is already outside the band.
            gap = min(3.0, self.older_exponents[own + j] - exponent)
            older = self.older_mantissas[own + j] * power_of_two(gap)
            is_in_band = (0.5 * older <= mantissa) & (mantissa <= 2.0 * older)
            # The whole part of log₂ Λ goes straight into the exponent.
            whole = rint(log2_factors[j])
            value = mantissa * exp((log2_factors[j] - whole) * M_LN2)
            value = value * in_band_factor if is_in_band else value
            self.queued_mantissas[free + j] = wide_mantissa(value)
            self.queued_exponents[free + j] = wide_exponent(value, exponent + whole)
        self.push_free_row(agent)
        self.enqueue(move)

    cdef inline void push_free_row(self, Py_ssize_t agent) noexcept nogil:
        """Shift δ(t-1) to δ(t-2), and take δ(t-1) from the queue's first free row."""
        cdef Py_ssize_t j, own = agent * self.dim, free = self.queue_length * self.dim
        for j in range(self.dim):
            self.older_mantissas[own + j] = self.mantissas[own + j]
            self.older_exponents[own + j] = self.exponents[own + j]
            self.mantissas[own + j] = self.queued_mantissas[free + j]
            self.exponents[own + j] = self.queued_exponents[free + j]

    cdef inline bint is_fixed_point(self, Py_ssize_t agent) noexcept nogil:
        """Whether no later update can change any of the agent's δ.

        With δ(t-1) = δ(t-2) the gradient is 0. A positive pair is then in the band,
        where it may yet become 0. Counting, with no early exit, lets the loop vectorise.
        """
        cdef Py_ssize_t j, changing = 0
        cdef double zeroed_above = 0.0 if self.zero_in_band else INFINITY
        for j in range(agent * self.dim, (agent + 1) * self.dim):
            changing += (
                (self.mantissas[j] != self.older_mantissas[j])
                | (self.exponents[j] != self.older_exponents[j])
                | (self.mantissas[j] > zeroed_above)
            )
        return changing == 0

    cdef void solve(self) noexcept nogil:
        """Solve equation 25 for all that is queued, and empty the queue."""
        cdef Py_ssize_t move
        if self.queue_length == 0:
            return
        to_roots(
            self.queued_mantissas, self.queued_exponents, self.k, self.positions,
            self.queue_length * self.dim, STEP_TOLERANCE,
        )
        self.queue_length = 0
        for move in range(self.block_size):
            if self.queue_rows[move] != self.block_size:
                copy_row(
                    &self.last_positions[self.move_agents[move], 0],
                    self.position(move),
                    self.dim,
                )

    cdef inline const double* position(self, Py_ssize_t move) noexcept nogil:
        """The move's r(t), once the block is solved."""
        if self.queue_rows[move] == self.block_size:
            return &self.last_positions[self.move_agents[move], 0]
        return &self.positions[self.queue_rows[move] * self.dim]
