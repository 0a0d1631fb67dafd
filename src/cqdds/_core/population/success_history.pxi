"""The adaptation of differential evolution's F and CR from a history of successes.

This is the rule of SHADE (Tanabe and Fukunaga, 2013). The history has a few slots, each
with a scale factor F and a crossover rate CR. A trial draws its own pair about those of a
random slot. After a generation, the next slot in turn is overwritten with means over the
trials that improved on their parents, weighted by the improvements wᵢ:

    F = Σ wᵢ Fᵢ² / Σ wᵢ Fᵢ,    CR = Σ wᵢ CRᵢ / Σ wᵢ.

The first is a Lehmer mean, which offsets the higher success rate of short steps.
"""

cimport cython

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport fill_row
from cqdds._core.population cimport draw_scale_factor

cdef enum:
    HISTORY_SLOTS = 5

# Every slot's F at the start, as in SHADE.
cdef double FIRST_SCALE_FACTOR = 0.5
# Every slot's CR at the start. SHADE's is 0.5.
cdef double FIRST_CROSSOVER_RATE = 0.6


@cython.final
cdef class SuccessHistory:
    cdef Stream stream
    cdef double[::1] slot_factors, slot_rates  # F and CR of each slot
    cdef Py_ssize_t next_slot
    cdef double[::1] factors, rates            # F and CR of each trial

    # Σ w, Σ w CR, Σ w F and Σ w F² over this generation's successes.
    cdef double weight_sum, rate_sum, factor_sum, squared_factor_sum

    def __init__(self, State state, Stream stream, Py_ssize_t capacity) -> None:
        self.stream = stream
        self.slot_factors = state.row("history.slot_factors", HISTORY_SLOTS)
        self.slot_rates = state.row("history.slot_rates", HISTORY_SLOTS)
        state.count("history.next_slot", &self.next_slot, 0, 0, HISTORY_SLOTS - 1)
        self.factors = state.row("history.factors", capacity)
        self.rates = state.row("history.rates", capacity)

    cdef void reset(self) noexcept nogil:
        fill_row(&self.slot_factors[0], FIRST_SCALE_FACTOR, HISTORY_SLOTS)
        fill_row(&self.slot_rates[0], FIRST_CROSSOVER_RATE, HISTORY_SLOTS)

    cdef inline void draw(self, Py_ssize_t trial) noexcept nogil:
        """Draw F and CR for a trial."""
        cdef Py_ssize_t slot = self.stream.below(HISTORY_SLOTS)
        cdef const double* u = self.stream.take(3)
        # This is nearly normal, with standard deviation 0.25, and is cheaper to draw.
        cdef double offset = 0.5 * (u[0] + u[1] + u[2] - 1.5)
        self.rates[trial] = clamp(self.slot_rates[slot] + offset, 0.0, 1.0)
        self.factors[trial] = draw_scale_factor(self.slot_factors[slot], self.stream)

    cdef inline void add_success(self, Py_ssize_t trial, double weight) noexcept nogil:
        self.weight_sum += weight
        self.rate_sum += weight * self.rates[trial]
        self.factor_sum += weight * self.factors[trial]
        self.squared_factor_sum += weight * square(self.factors[trial])

    cdef void end_generation(self) noexcept nogil:
        """Overwrite the next slot, if any trial succeeded."""
        if self.factor_sum > 0:
            self.slot_factors[self.next_slot] = self.squared_factor_sum / self.factor_sum
            self.slot_rates[self.next_slot] = self.rate_sum / self.weight_sum
            self.next_slot = (self.next_slot + 1) % HISTORY_SLOTS
        self.weight_sum = self.rate_sum = self.factor_sum = self.squared_factor_sum = 0.0
