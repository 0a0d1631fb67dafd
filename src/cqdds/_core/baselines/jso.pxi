"""jSO: L-SHADE with rules that depend on the share t of the budget that is spent.

Brest, Maučec and Bošković, "Single Objective Real-Parameter Optimization: Algorithm jSO"
(CEC 2017). The details are those of the authors' code, from which their results come. It
differs from L-SHADE in these ways:

- The memory starts at M_F = 0.3 and M_CR = 0.8, and its last slot always gives 0.9 for
  both. An update moves a slot only halfway to the new means.
- CR is at least 0.7 while t < 0.25, and at least 0.6 while t < 0.5.
- F is at most 0.7 while t < 0.6.
- The factor for elite - x is 0.7 F while t < 0.2, 0.8 F while t < 0.4, and then 1.2 F.
- The elite's share p falls linearly to half of its first value.
- While t < 0.5, a member is not its own `elite`.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.population cimport draw_scale_factor, skipping


@cython.final
cdef class JSO(LSHADE):
    def __init__(self, task, settings, State state) -> None:
        LSHADE.__init__(self, task, settings, state)
        self.fill_memory(0.3, 0.8)

    cdef Controls draw_controls(self, Py_ssize_t rank, double progress) noexcept nogil:
        cdef Controls controls
        cdef Py_ssize_t slots = self.memory_factors.shape[0]
        cdef Py_ssize_t slot = self.stream.below(slots)
        cdef double mean_factor = self.memory_factors[slot]
        cdef double mean_rate = self.memory_rates[slot]
        if slot == slots - 1:
            mean_factor = mean_rate = 0.9

        controls.rate = self.draw_rate(mean_rate)
        if progress < 0.25:
            controls.rate = max(controls.rate, 0.7)
        elif progress < 0.5:
            controls.rate = max(controls.rate, 0.6)

        controls.factor = draw_scale_factor(mean_factor, self.stream)
        if progress < 0.6:
            controls.factor = min(controls.factor, 0.7)

        if progress < 0.2:
            controls.elite_weight = 0.7 * controls.factor
        elif progress < 0.4:
            controls.elite_weight = 0.8 * controls.factor
        else:
            controls.elite_weight = 1.2 * controls.factor

        cdef Py_ssize_t elites = self.elite_count(self.elite_share * (1 - 0.5 * progress))
        if progress < 0.5 and rank < elites:
            controls.elite = skipping(self.stream.below(elites - 1), rank)
        else:
            controls.elite = self.stream.below(elites)
        return controls

    cdef void remember(self, Py_ssize_t slot, double factor, double rate) noexcept nogil:
        self.memory_factors[slot] = 0.5 * (self.memory_factors[slot] + factor)
        self.memory_rates[slot] = 0.5 * (self.memory_rates[slot] + rate)
