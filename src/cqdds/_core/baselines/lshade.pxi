"""L-SHADE: success-history adaptive DE with linear population size reduction.

Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population
Size Reduction" (CEC 2014). In each generation, each of the N members x makes a trial:

1. One of the H slots of the memory is drawn. The crossover rate is CR ~ Normal(M_CR, 0.1)
   and the scale factor is F ~ Cauchy(M_F, 0.1), both limited to [0, 1].
2. The mutant is v = x + F (elite - x) + F (a - b). `elite` is one of the best p N
   members, a is another member, and b is another member or a point of the archive.
3. Binomial crossover of x and v gives the trial, which replaces x unless it is worse. If
   it is better, x goes into the archive.

The next slot of the memory then takes the Lehmer means Σ w F² / Σ w F and
Σ w CR² / Σ w CR over the better trials, with their improvements as the weights w. Last,
the worst members are dropped, so that N falls linearly to 4 over the budget.

If every successful CR was 0, the slot takes a terminal value, which gives CR = 0. The
paper keeps that value for good. The authors' code, from which their results come, lets
the slot's next update replace it, and so does this.
"""

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row, fill_row
from cqdds._core.population cimport draw_scale_factor, make_pbest_trial, skipping

# The terminal value of M_CR. Any negative value has its effect.
cdef double TERMINAL_RATE = -1.0
# A larger improvement could overflow the weighted sums, so it is counted as this.
cdef double LARGEST_IMPROVEMENT = 1e300


# The random choices for one trial.
cdef struct Controls:
    double factor        # F
    double rate          # CR
    double elite_weight  # the factor for elite - x
    Py_ssize_t elite     # the rank of `elite`


cdef class LSHADE(Evolution):
    cdef Py_ssize_t initial_size
    cdef double elite_share   # p
    cdef double archive_rate  # the archive's limit, as a multiple of N

    cdef double[::1] memory_factors, memory_rates  # M_F and M_CR
    cdef Py_ssize_t next_slot
    cdef double[::1] factors, rates                # F and CR of each trial
    cdef double[:, ::1] archive                    # members that were replaced
    cdef Py_ssize_t archived                       # the rows of it that are in use

    def __init__(self, task, settings, State state) -> None:
        Evolution.__init__(self, task, settings, state)
        cdef Py_ssize_t slots = settings.memory
        self.initial_size = self.size
        self.elite_share = settings.elite
        self.archive_rate = settings.archive
        self.memory_factors = state.row("memory_factors", slots)
        self.memory_rates = state.row("memory_rates", slots)
        self.fill_memory(0.5, 0.5)
        state.count("next_slot", &self.next_slot, 0, 0, slots - 1)
        self.factors = state.row("factors", self.size)
        self.rates = state.row("rates", self.size)
        self.archive = state.reals("archive", (max(1, self.archive_limit()), self.dim))
        state.count("archived", &self.archived, 0, 0, self.archive_limit())

    cdef void fill_memory(self, double factor, double rate) noexcept nogil:
        fill_row(&self.memory_factors[0], factor, self.memory_factors.shape[0])
        fill_row(&self.memory_rates[0], rate, self.memory_rates.shape[0])

    cdef Py_ssize_t archive_limit(self) noexcept nogil:
        return <Py_ssize_t>(self.archive_rate * self.size + 0.5)

    cdef Py_ssize_t elite_count(self, double share) noexcept nogil:
        return max(2, <Py_ssize_t>(share * self.size + 0.5))

    cdef Py_ssize_t generate(self) noexcept nogil:
        cdef double progress = self.progress()
        cdef Controls controls
        cdef const double* b_point
        cdef Py_ssize_t rank, a, b
        for rank in range(self.size):
            controls = self.draw_controls(rank, progress)
            self.factors[rank] = controls.factor
            self.rates[rank] = controls.rate
            # The archive's rows are numbered after the members.
            a = self.stream.below(self.size - 1)
            b = skipping(self.stream.below(self.size + self.archived - 2), a)
            a, b = skipping(a, rank), skipping(b, rank)
            if b < self.size:
                b_point = self.members.point(b)
            else:
                b_point = &self.archive[b - self.size, 0]
            make_pbest_trial(
                &self.points[rank, 0], self.members.point(rank),
                self.members.point(controls.elite), self.members.point(a), b_point,
                controls.elite_weight, controls.factor, controls.rate, &self.box.low[0],
                &self.box.high[0], self.dim, self.stream,
            )
        return self.size

    cdef Controls draw_controls(self, Py_ssize_t rank, double progress) noexcept nogil:
        cdef Controls controls
        cdef Py_ssize_t slot = self.stream.below(self.memory_factors.shape[0])
        controls.rate = self.draw_rate(self.memory_rates[slot])
        controls.factor = draw_scale_factor(self.memory_factors[slot], self.stream)
        controls.elite_weight = controls.factor
        controls.elite = self.stream.below(self.elite_count(self.elite_share))
        return controls

    cdef double draw_rate(self, double mean) noexcept nogil:
        cdef double normal_draw
        if mean < 0:  # the terminal value
            return 0.0
        self.stream.fill_normal(&normal_draw, 1)
        return clamp(mean + 0.1 * normal_draw, 0.0, 1.0)

    cdef void update(self) noexcept nogil:
        # Σ w F, Σ w F², Σ w CR and Σ w CR².
        cdef double factor_sum = 0, factor_squares = 0, rate_sum = 0, rate_squares = 0
        cdef double weight
        cdef Py_ssize_t rank
        for rank in range(self.size):
            if self.is_rejected(rank):
                continue
            weight = self.members.improvement(
                rank, self.costs[rank], self.violations[rank], 0.0
            )
            if weight > 0:
                weight = min(weight, LARGEST_IMPROVEMENT)
                factor_sum += weight * self.factors[rank]
                factor_squares += weight * square(self.factors[rank])
                rate_sum += weight * self.rates[rank]
                rate_squares += weight * square(self.rates[rank])
                self.add_to_archive(self.members.point(rank))
            self.accept(rank)
        if factor_sum > 0:
            self.remember(
                self.next_slot,
                factor_squares / factor_sum,
                rate_squares / rate_sum if rate_sum > 0 else TERMINAL_RATE,
            )
            self.next_slot = (self.next_slot + 1) % self.memory_factors.shape[0]
        self.members.sort(self.size, 0.0)
        self.shrink()

    cdef void remember(self, Py_ssize_t slot, double factor, double rate) noexcept nogil:
        """Store a generation's mean successful F and CR."""
        self.memory_factors[slot] = factor
        self.memory_rates[slot] = rate

    cdef void add_to_archive(self, const double* point) noexcept nogil:
        """Add a point. In a full archive it replaces a random one."""
        cdef Py_ssize_t row = self.archived
        if self.archived < self.archive_limit():
            self.archived += 1
        else:
            row = self.stream.below(self.archived)
        copy_row(&self.archive[row, 0], point, self.dim)

    cdef void shrink(self) noexcept nogil:
        """Drop the worst members, and random points of the archive to match."""
        cdef double dropped = (self.initial_size - SMALLEST_POPULATION) * self.progress()
        cdef Py_ssize_t row
        self.size = min(self.size, <Py_ssize_t>(self.initial_size - dropped + 0.5))
        while self.archived > self.archive_limit():
            row = self.stream.below(self.archived)
            self.archived -= 1
            if row < self.archived:
                copy_row(&self.archive[row, 0], &self.archive[self.archived, 0], self.dim)
