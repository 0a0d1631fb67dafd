"""The loop that the paper's rivals share, which on its own is random search.

N agents start uniformly in the box and are evaluated. Each iteration then calls
`prepare` once, `move` for each mover, and `absorb` when the moves have their costs.
The movers are all the agents in order, or one drawn uniformly (the paper's section 6).

The rivals' files use this notation: x is an agent's position, g the best point so far,
[L, H] the box, W = H - L, τ = t/T the fraction of the run that has passed, and U a new
uniform draw on [0, 1). Formulas and draws apply to each coordinate unless said otherwise.

With constraints, "best" and "better" follow Deb's feasibility rules (Deb, "An efficient
constraint handling method for genetic algorithms", 2000): the smaller violation wins, and
at equal violation the lower cost. The driver chooses g by the same rules.
"""

from cqdds._core.base cimport State
from cqdds._core.engine cimport Method
from cqdds._core.inline.ranking cimport sort_by_key
from cqdds._core.inline.rows cimport copy_row


cdef class Population(Method):
    cdef Py_ssize_t agents
    cdef Py_ssize_t movers       # in each iteration: 1, or all the agents
    cdef bint takes_turns        # each mover is evaluated before the next one moves
    cdef bint counts_start       # evaluating the starting positions is iteration 1
    cdef double[:, ::1] positions
    cdef double[::1] agent_costs
    cdef double[::1] agent_violations  # all 0 without constraints
    cdef bint is_constrained

    cdef Py_ssize_t has_started  # the starting positions have their costs
    cdef Py_ssize_t mover        # the first agent of the batch
    cdef Py_ssize_t rounds       # completed iterations of moves

    def __init__(self, task, settings, State state) -> None:
        self.agents = settings.agents
        Method.__init__(self, task, state, self.agents)
        self.movers = self.agents if settings.movers == "all" else 1
        self.counts_start = settings._counts_start()
        self.positions = state.reals("positions", (self.agents, self.dim))
        self.agent_costs = state.row("agent_costs", self.agents)
        self.is_constrained = task.has_constraints or task.has_linear_rows
        self.agent_violations = self.violation_row("agent_violations", self.agents)
        state.count("has_started", &self.has_started, False, 0, 1)
        state.count("mover", &self.mover, 0, 0, self.agents - 1)
        state.count("rounds", &self.rounds, 0)

    cdef double[::1] violation_row(self, str name, Py_ssize_t length):
        """Room for violations. Checkpoints hold it only if there are constraints."""
        if self.is_constrained:
            return self.state.row(name, length)
        return self.state.scratch(length)

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t row, count = 1 if self.takes_turns else self.movers
        if not self.has_started:
            return self.propose_uniformly()
        if self.movers == 1:
            self.prepare()
            self.mover = self.stream.below(self.agents)
        elif self.mover == 0:
            self.prepare()
        count = min(count, self.agents - self.mover)
        for row in range(count):
            self.move(self.mover + row, &self.points[row, 0])
        return count

    cdef void learn(self, Py_ssize_t count) noexcept nogil:
        count = min(count, self.agents - self.mover)
        if not self.has_started:
            Population.absorb(self, count)
            self.start()
            self.has_started = True
            if self.counts_start:
                self.iteration += 1
            return
        self.absorb(count)
        self.mover += count
        if self.movers == 1 or self.mover == self.agents:
            self.mover = 0
            self.rounds += 1
            self.iteration += 1

    cdef void start(self) noexcept nogil:
        """Called once, when the first positions have their costs."""

    cdef void prepare(self) noexcept nogil:
        """Called before each iteration's moves."""

    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil:
        """Write the agent's next position to x. Random search draws it uniformly."""
        self.box.scatter(x, self.stream)

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        """Take in the evaluated moves: each is kept, even if it is worse."""
        copy_row(&self.positions[self.mover, 0], &self.points[0, 0], count * self.dim)
        copy_row(&self.agent_costs[self.mover], &self.costs[0], count)
        if self.is_constrained:
            copy_row(&self.agent_violations[self.mover], &self.violations[0], count)

    cdef inline double violation_of(self, Py_ssize_t row) noexcept nogil:
        """The violation of a row of the batch, or 0 without constraints.

        The driver also gives a violation to an infinite cost. Without constraints that
        is dropped, since it is not saved and the cost alone ranks the point last.
        """
        return self.violations[row] if self.is_constrained else 0.0

    cdef void sort_best_first(
        self, Py_ssize_t* order, Py_ssize_t count, const double* costs,
        const double* violations, Py_ssize_t* spare,
    ) noexcept nogil:
        """Sort indices stably by the feasibility rules. `spare` is workspace."""
        sort_by_key(order, count, costs, spare)
        if self.is_constrained:
            sort_by_key(order, count, violations, spare)

    cdef inline double tau(self, Py_ssize_t first_t) noexcept nogil:
        """τ = t/T, for a method that numbers its first move `first_t`."""
        return min(1.0, (self.rounds + first_t) / self.horizon)
