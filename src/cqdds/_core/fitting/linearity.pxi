"""Find the terms of a model: which parameters are linear, and what the others change.

A narrow peak outside the data looks linear in everything. So the tests are made at a
point where every parameter has an effect, if one can be found.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.fitting cimport (
    CURVATURE,
    DEPENDENCE,
    EFFECTS,
    FIRST_TERMS,
    FOUND,
    Candidates,
    Terms,
)
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row, squared_distance

cdef Py_ssize_t MOST_TRIES = 12
# The first move is this share of a parameter, and the second this many times the first.
cdef double FIRST_MOVE = 0.3
cdef double SECOND_MOVE = 2.3
# Relative changes below these are none: an effect, a second difference, and a dependence.
cdef double NO_EFFECT = 1e-6
cdef double NO_CURVATURE = 1e-6
cdef double NO_DEPENDENCE = 1e-10


@cython.final
cdef class Linearity:
    def __init__(
        self, State state, Context context, Terms terms, Candidates candidates
    ) -> None:
        self.terms, self.candidates, self.domain = terms, candidates, context.domain
        self.dim, self.size = terms.dim, terms.size
        self.is_constrained = context.constraints or self.domain.polytope is not None
        state.count("stage", &self.stage, FOUND, EFFECTS, FOUND)
        state.count("tries", &self.tries, 0)
        state.count("tested", &self.tested, 0, 0, self.dim - 1)
        self.point = state.row("point", self.dim)
        self.trial = state.row("trial", self.dim)
        self.effects = state.row("effects", self.dim)
        self.listed = state.index_scratch(self.dim + 1)

    cdef void begin(self, const double* point) noexcept nogil:
        self.stage, self.tries = EFFECTS, 0
        copy_row(&self.point[0], point, self.dim)
        copy_row(&self.trial[0], point, self.dim)
        fill_row(&self.effects[0], 0.0, self.dim)
        self.forget()
        if self.is_constrained:
            self.stage = FOUND

    cdef void forget(self) noexcept nogil:
        """There is only the free term."""
        cdef Py_ssize_t j
        fill_row(&self.terms.steps[0], 0.0, self.dim)
        fill_row(&self.terms.depends[0, 0], 0.0, self.dim * (self.dim + 1))
        for j in range(self.dim):
            self.terms.depends[j, self.dim] = self.domain.low[j] < self.domain.high[j]

    cdef Py_ssize_t propose(self) noexcept nogil:
        if self.stage == EFFECTS:
            return self.dim + 1
        if self.stage == CURVATURE:
            return 1
        return self.terms.list_terms(NULL, &self.listed[0])

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        cdef Py_ssize_t j = self.tested
        copy_row(x, &self.trial[0] if self.stage == EFFECTS else &self.point[0], self.dim)
        if self.stage == EFFECTS:
            if place < self.dim:
                x[place] += self.move(place, x[place])
        elif self.stage == CURVATURE:
            x[j] += SECOND_MOVE * self.move(j, x[j])
            for j in range(self.tested):
                x[j] += self.move(j, x[j]) * (self.terms.steps[j] != 0)
        else:
            self.terms.list_terms(NULL, &self.listed[0])
            self.terms.write_probe(self.listed[place], x)
            if self.stage == DEPENDENCE:
                x[j] += self.move(j, x[j])

    cdef double move(self, Py_ssize_t j, double value) noexcept nogil:
        """Away from zero, if the bounds leave room."""
        cdef double move = FIRST_MOVE * (value or self.domain.typical[j])
        if self.domain.is_integer[j]:
            move = copysign(max(1.0, fabs(move)), move)
        return self.within_bounds(j, value, SECOND_MOVE * move) / SECOND_MOVE

    cdef double within_bounds(
        self, Py_ssize_t j, double value, double move
    ) noexcept nogil:
        cdef double low = self.domain.low[j] - value, high = self.domain.high[j] - value
        cdef double ahead = clamp(move, low, high), back = clamp(-0.5 * move, low, high)
        return ahead if fabs(ahead) >= fabs(back) else back

    cdef void learn(self) noexcept nogil:
        if self.stage == EFFECTS:
            self.learn_effects()
        elif self.stage == CURVATURE:
            self.learn_curvature()
        else:
            self.learn_terms()

    cdef void learn_effects(self) noexcept nogil:
        """Keep a trial at which no fewer parameters have an effect."""
        cdef Py_ssize_t j, before = 0, now = 0, free = 0
        for j in range(self.dim):
            before += self.effects[j] > 0
            now += self.effect_of(j) > 0
            free += self.domain.low[j] < self.domain.high[j]
        if now >= before:
            copy_row(&self.point[0], &self.trial[0], self.dim)
            for j in range(self.dim + 1):
                copy_row(&self.terms.rows[j, 0], self.terms.result(j), self.size)
            for j in range(self.dim):
                self.effects[j] = self.effect_of(j)
        self.tries += 1
        if now == free or self.tries == MOST_TRIES:
            self.test_from(0, CURVATURE)
            return
        for j in range(self.dim):
            self.trial[j] = self.point[j]
            if not self.effects[j] or self.domain.stream.uniform() < 0.2:
                self.trial[j] = self.candidates.draw_broad(j)

    cdef double effect_of(self, Py_ssize_t j) noexcept nogil:
        cdef const double* base = self.terms.result(self.dim)
        cdef double change = squared_distance(self.terms.result(j), base, self.size)
        cdef double least = square(NO_EFFECT) * dot(base, base, self.size)
        return sqrt(change) if least < change < INFINITY else 0.0

    cdef void test_from(self, Py_ssize_t first, Py_ssize_t stage) noexcept nogil:
        """Go on to the next parameter that needs this stage's test, or the next stage."""
        cdef Py_ssize_t j
        for j in range(first, self.dim):
            if self.effects[j] and not (self.terms.steps[j] or self.domain.is_integer[j]):
                self.stage, self.tested = stage, j
                return
        self.stage = stage + 1
        if self.terms.list_terms(NULL, &self.listed[0]) == 1:
            self.stage = FOUND

    cdef void learn_curvature(self) noexcept nogil:
        """It is linear, jointly with the others, if their changes simply add."""
        cdef const double* base = &self.terms.rows[self.dim, 0]
        cdef double* miss = self.terms.result(0)
        cdef Py_ssize_t k, j = self.tested
        cdef double share, step
        add_row(miss, -1.0, base, self.size)
        for k in range(j + 1):
            share = SECOND_MOVE if k == j else self.terms.steps[k] != 0
            if share:
                add_row(miss, -share, &self.terms.rows[k, 0], self.size)
                add_row(miss, share, base, self.size)
        if dot(miss, miss, self.size) < square(NO_CURVATURE * self.effects[j]):
            # A step that is as large as the residuals is not lost in their rounding.
            step = self.move(j, self.point[j])
            step *= max(1.0, sqrt(dot(base, base, self.size)) / self.effects[j])
            self.terms.anchors[j] = clamp(0.0, self.domain.low[j], self.domain.high[j])
            self.terms.steps[j] = self.within_bounds(j, self.terms.anchors[j], step)
            self.terms.depends[j, self.dim] = False
        self.test_from(j + 1, CURVATURE)

    cdef void learn_terms(self) noexcept nogil:
        cdef Py_ssize_t i, k, count = self.terms.list_terms(NULL, &self.listed[0])
        cdef const double* free = &self.terms.rows[self.dim, 0]
        cdef const double* before
        cdef double noise
        self.terms.take_probes(&self.listed[0], count, 0)
        if self.stage == FIRST_TERMS:
            self.terms.keep(&self.listed[0], count, 0)
            if not dot(free, free, self.size) < INFINITY:
                self.forget()
            self.test_from(0, DEPENDENCE)
            return
        for i in range(count):
            k = self.listed[i]
            before = &self.terms.rows[k, 0]
            noise = dot(before, before, self.size) + dot(free, free, self.size)
            self.terms.depends[self.tested, k] = not (
                squared_distance(before, self.terms.result(i), self.size)
                <= square(NO_DEPENDENCE) * noise
            )
        self.test_from(self.tested + 1, DEPENDENCE)
