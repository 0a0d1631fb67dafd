"""Find which parameters of a model are linear, and on which others each term depends.

The findings go into a `VariableProjection`, whose file defines the terms. The test
proposes batches of points and learns from their residuals, in four stages.

1. FINDING_EFFECTS moves each parameter alone by its test move h_j, which changes the
   residuals by d_j. A narrow peak outside the data changes nothing, and would look linear
   in every parameter. So parameters without an effect are redrawn until all have one.
2. TESTING_LINEARITY takes each parameter j in turn. It moves j by K h_j, and every
   parameter k that has been found linear by h_k. Then j is linear too if the residuals
   change by K d_j + sum_k d_k. Moving them together rejects b in the product a b,
   although the model is linear in a and in b alone. So the order matters: a mixing
   fraction that many peaks share, if taken first, would exclude all their heights. One
   pass takes the largest effects |d_j| first, another the smallest, and the pass that
   finds more linear parameters is used.
3. MEASURING_TERMS probes all the terms.
4. TESTING_DEPENDENCE moves each nonlinear parameter in turn, and probes the terms again.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport (
    add_row,
    copy_row,
    dot,
    fill_row,
    squared_distance,
    total,
)
from cqdds._core.schedule cimport Context, Domain

cdef enum:
    FINDING_EFFECTS, TESTING_LINEARITY, MEASURING_TERMS, TESTING_DEPENDENCE, TEST_FINISHED

cdef enum:
    LARGEST_FIRST, SMALLEST_FIRST, PASSES

# The most points at which the first stage seeks an effect of every parameter.
cdef Py_ssize_t MAX_TEST_POINTS = 12
# The test move h_j, as a share of the parameter's value.
cdef double TEST_MOVE = 0.3
# K. It is no whole number, so that a periodic model does not pass by coincidence.
cdef double SECOND_MOVE_FACTOR = 2.3
# A parameter has an effect if |d_j| exceeds this share of the norm of the residuals.
cdef double MIN_RELATIVE_EFFECT = 1e-6
# A term depends on a parameter if the test move changes it by more than this share.
cdef double MIN_RELATIVE_DEPENDENCE = 1e-10


@cython.final
cdef class LinearityTest:
    cdef VariableProjection projection
    cdef Candidates candidates
    cdef Domain domain
    cdef Py_ssize_t dim, size  # the numbers of parameters and of residuals
    cdef bint is_constrained   # constraints tie the parameters, so none counts as linear

    cdef Py_ssize_t stage
    cdef Py_ssize_t points_tried  # in the first stage
    cdef Py_ssize_t tested        # the parameter j of the second and fourth stages
    cdef Py_ssize_t tested_rank   # its place in the order of this pass
    cdef Py_ssize_t[::1] order    # the parameters, by increasing effect
    cdef Py_ssize_t current_pass  # of the second stage
    cdef double[:, ::1] found     # [pass, j] is 1 if that pass found j to be linear
    cdef double[::1] trial        # the point that the first stage is trying
    cdef double[::1] point        # the best of those, at which the other stages work
    cdef double[::1] effects      # |d_j| at `point`, or 0 if it is negligible
    cdef Py_ssize_t[::1] terms    # workspace for a list of terms

    def __init__(
        self, State state, Context context, VariableProjection projection,
        Candidates candidates,
    ) -> None:
        self.projection, self.candidates = projection, candidates
        self.domain = context.domain
        self.dim, self.size = projection.dim, projection.size
        self.is_constrained = context.constraints or self.domain.polytope is not None
        state.count("stage", &self.stage, TEST_FINISHED, FINDING_EFFECTS, TEST_FINISHED)
        state.count("points_tried", &self.points_tried, 0)
        state.count("tested", &self.tested, 0, 0, self.dim - 1)
        state.count("tested_rank", &self.tested_rank, 0, 0, self.dim - 1)
        self.order = state.index_row("order", self.dim, self.dim)
        state.count("current_pass", &self.current_pass, LARGEST_FIRST, 0, PASSES - 1)
        self.found = state.reals("found", (PASSES, self.dim))
        self.trial = state.row("trial", self.dim)
        self.point = state.row("point", self.dim)
        self.effects = state.row("effects", self.dim)
        self.terms = state.index_scratch(self.dim + 1)

    cdef void begin(self, const double* point) noexcept nogil:
        self.stage = TEST_FINISHED if self.is_constrained else FINDING_EFFECTS
        self.points_tried = 0
        self.current_pass = LARGEST_FIRST
        fill_row(&self.found[0, 0], 0.0, PASSES * self.dim)
        copy_row(&self.point[0], point, self.dim)
        copy_row(&self.trial[0], point, self.dim)
        fill_row(&self.effects[0], 0.0, self.dim)
        self.projection.reset()

    cdef inline bint is_finished(self) noexcept nogil:
        return self.stage == TEST_FINISHED

    cdef bint has_seen_all_effects(self) noexcept nogil:
        """If not, the last test could say nothing about some parameter."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.domain.low[j] < self.domain.high[j] and not self.effects[j]:
                return False
        return True

    cdef inline Py_ssize_t list_all_terms(self) noexcept nogil:
        return self.projection.list_terms(NULL, NULL, &self.terms[0])

    cdef Py_ssize_t propose(self) noexcept nogil:
        """The number of points in the next batch."""
        if self.stage == FINDING_EFFECTS:
            return self.dim + 1  # a move of each parameter, and then the trial itself
        if self.stage == TESTING_LINEARITY:
            return 1
        return self.list_all_terms()

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        """Write the point at a batch index."""
        cdef Py_ssize_t k, j = self.tested
        if self.stage == FINDING_EFFECTS:
            copy_row(x, &self.trial[0], self.dim)
            if index < self.dim:
                x[index] += self.test_move(index, x[index])
            return
        copy_row(x, &self.point[0], self.dim)
        if self.stage == TESTING_LINEARITY:
            x[j] += SECOND_MOVE_FACTOR * self.test_move(j, x[j])
            for k in range(self.dim):
                if self.found[self.current_pass, k]:
                    x[k] += self.test_move(k, x[k])
            return
        self.list_all_terms()
        self.projection.write_probe(self.terms[index], x)
        if self.stage == TESTING_DEPENDENCE:
            x[j] += self.test_move(j, x[j])

    cdef double test_move(self, Py_ssize_t j, double value) noexcept nogil:
        """h_j. It points away from zero if the bounds leave room for K h_j."""
        cdef double move = TEST_MOVE * (value or self.domain.typical[j])
        if self.domain.is_integer[j]:
            move = copysign(max(1.0, fabs(move)), move)
        cdef double longest = self.within_bounds(j, value, SECOND_MOVE_FACTOR * move)
        return longest / SECOND_MOVE_FACTOR

    cdef double within_bounds(
        self, Py_ssize_t j, double value, double move
    ) noexcept nogil:
        """The longer of a move and half of its reverse, when the bounds clip both."""
        cdef double low = self.domain.low[j] - value, high = self.domain.high[j] - value
        cdef double ahead = clamp(move, low, high), back = clamp(-0.5 * move, low, high)
        return ahead if fabs(ahead) >= fabs(back) else back

    cdef void learn(self) noexcept nogil:
        """Learn from a batch, whose residuals the projection has recorded."""
        if self.stage == FINDING_EFFECTS:
            self.learn_effects()
        elif self.stage == TESTING_LINEARITY:
            self.learn_linearity()
        elif self.stage == MEASURING_TERMS:
            self.learn_terms()
        else:
            self.learn_dependence()

    cdef void learn_effects(self) noexcept nogil:
        """Keep the trial if at least as many parameters have an effect there.

        There are no terms yet, so the projection's stored rows keep the batch's residuals
        for the second stage: row j those after the move h_j, and the last the point's.
        """
        cdef Py_ssize_t j, effective_before = 0, effective = 0, free = 0
        for j in range(self.dim):
            effective_before += self.effects[j] > 0
            effective += self.effect_in_batch(j) > 0
            free += self.domain.low[j] < self.domain.high[j]
        if effective >= effective_before:
            copy_row(&self.point[0], &self.trial[0], self.dim)
            for j in range(self.dim + 1):
                self.projection.store(j, j)
            for j in range(self.dim):
                self.effects[j] = self.effect_in_batch(j)
        self.points_tried += 1
        if effective == free or self.points_tried == MAX_TEST_POINTS:
            rank_by_key(&self.order[0], self.dim, &self.effects[0], &self.terms[0])
            self.test_next(TESTING_LINEARITY, 0)
            return
        for j in range(self.dim):
            self.trial[j] = self.point[j]
            if not self.effects[j]:
                self.trial[j] = self.candidates.draw_broad(j)

    cdef double effect_in_batch(self, Py_ssize_t j) noexcept nogil:
        """|d_j|, or 0 if that is negligible or not finite."""
        cdef const double* centre = self.projection.result(self.dim)
        cdef double change = squared_distance(
            self.projection.result(j), centre, self.size
        )
        cdef double least = square(MIN_RELATIVE_EFFECT) * dot(centre, centre, self.size)
        return sqrt(change) if least < change < INFINITY else 0.0

    cdef void test_next(self, Py_ssize_t stage, Py_ssize_t first) noexcept nogil:
        """Go to the next parameter from rank `first` that needs the test of this stage.

        If there is none, go to the next stage.
        """
        cdef Py_ssize_t rank, j
        cdef bint takes_largest = self.current_pass == LARGEST_FIRST
        for rank in range(first, self.dim):
            j = self.order[self.dim - 1 - rank if takes_largest else rank]
            if self.effects[j] and not (
                self.projection.linear[j] or self.domain.is_integer[j]
            ):
                self.stage = stage
                self.tested, self.tested_rank = j, rank
                return
        if stage == TESTING_LINEARITY:
            self.end_pass()
        else:
            self.stage = TEST_FINISHED

    cdef void end_pass(self) noexcept nogil:
        cdef double first_count = total(&self.found[LARGEST_FIRST, 0], self.dim)
        # A second pass is made if the first took some parameters, but left out more.
        cdef bint may_find_more = 0 < 2 * first_count < self.dim
        if self.current_pass == LARGEST_FIRST and may_find_more:
            self.current_pass = SMALLEST_FIRST
            self.test_next(TESTING_LINEARITY, 0)
            return
        cdef Py_ssize_t j, better = LARGEST_FIRST
        if total(&self.found[SMALLEST_FIRST, 0], self.dim) > first_count:
            better = SMALLEST_FIRST
        for j in range(self.dim):
            if self.found[better, j]:
                self.accept_as_linear(j)
        self.stage = MEASURING_TERMS if first_count else TEST_FINISHED

    cdef void learn_linearity(self) noexcept nogil:
        cdef const double* centre = self.projection.stored(self.dim)
        cdef Py_ssize_t k, j = self.tested
        # Subtract the predicted residuals from the batch's one result, in place.
        cdef double* error = self.projection.result(0)
        add_row(error, -1.0, centre, self.size)
        for k in range(self.dim):
            if self.found[self.current_pass, k]:
                self.subtract_change(error, k, 1.0)
        self.subtract_change(error, j, SECOND_MOVE_FACTOR)
        if is_linear(sqrt(dot(error, error, self.size)), self.effects[j]):
            self.found[self.current_pass, j] = True
        self.test_next(TESTING_LINEARITY, self.tested_rank + 1)

    cdef void subtract_change(
        self, double* error, Py_ssize_t k, double multiple
    ) noexcept nogil:
        """Subtract a multiple of d_k."""
        add_row(error, -multiple, self.projection.stored(k), self.size)
        add_row(error, multiple, self.projection.stored(self.dim), self.size)

    cdef void accept_as_linear(self, Py_ssize_t j) noexcept nogil:
        """Its step makes a term as large as the residuals, lest rounding swamp it."""
        cdef const double* centre = self.projection.stored(self.dim)
        cdef double step = self.test_move(j, self.point[j])
        step *= max(1.0, sqrt(dot(centre, centre, self.size)) / self.effects[j])
        cdef double anchor = clamp(0.0, self.domain.low[j], self.domain.high[j])
        self.projection.mark_linear(j, anchor, self.within_bounds(j, anchor, step))

    cdef void learn_terms(self) noexcept nogil:
        cdef Py_ssize_t count = self.list_all_terms()
        self.projection.use_probes(&self.terms[0], count, 0)
        self.projection.store_terms(&self.terms[0], count, 0)
        cdef const double* base = self.projection.stored(self.dim)
        cdef bint is_finite_at_anchors = dot(base, base, self.size) < INFINITY
        if not is_finite_at_anchors:
            self.projection.reset()
        self.test_next(TESTING_DEPENDENCE, 0)

    cdef void learn_dependence(self) noexcept nogil:
        cdef Py_ssize_t i, count = self.list_all_terms()
        cdef const double* base = self.projection.stored(self.dim)
        cdef const double* before
        cdef double change, magnitude
        cdef bint is_unchanged
        self.projection.use_probes(&self.terms[0], count, 0)
        for i in range(count):
            before = self.projection.stored(self.terms[i])
            change = squared_distance(before, self.projection.result(i), self.size)
            # A term is a difference from the base term, and has the rounding of both.
            magnitude = dot(before, before, self.size) + dot(base, base, self.size)
            is_unchanged = change <= square(MIN_RELATIVE_DEPENDENCE) * magnitude
            self.projection.set_dependence(self.tested, self.terms[i], not is_unchanged)
        self.test_next(TESTING_DEPENDENCE, self.tested_rank + 1)
