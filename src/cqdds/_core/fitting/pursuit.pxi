"""A search for a better start: take terms out of a fit, and put them back one by one.

Each goes where it best explains what the others leave, as in orthogonal matching pursuit.
Its parameters are drawn from the candidates, and all heights are solved for each time.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs

from cqdds._core.schedule cimport OUT_OF_BUDGET, RUNNING, Context, Launch, Reason, Search
from cqdds._core.base cimport State
from cqdds._core.fitting cimport FOUND, Candidates, Linearity, Shape, Terms, roulette
from cqdds._core.inline.rows cimport copy_row, dot, fill_row, total

cdef enum:
    EXAMINING, MEASURING, SCANNING, EVALUATING

# For each parameter that moves. The first share move all of them, so many of those to a
# shape that the residuals show, and the rest move one from the best so far.
cdef Py_ssize_t DRAWS = 10
cdef double EXPLORING = 0.6
cdef double SHAPES = 0.65
# Out of a fit comes a run of up to this many parameters of one term, and so often of two.
cdef Py_ssize_t LONGEST_RUN = 4
cdef double TWO_TERMS = 0.25
# The terms must foresee the last point's cost within this share of the data's squares.
cdef double MISS = 1e-6


@cython.final
cdef class Pursuit(Search):
    def __init__(self, State state, Context context) -> None:
        cdef Py_ssize_t dim = context.domain.dim
        Search.__init__(self, state, context, dim + 1)
        self.needs_residuals = True
        self.deviations = context.task.curve.deviations(context.loss.robust)
        self.terms = Terms(state, context)
        self.candidates = Candidates(state, context)
        self.linearity = Linearity(
            state.within("linearity."), context, self.terms, self.candidates
        )
        state.count("stage", &self.stage, EXAMINING, EXAMINING, EVALUATING)
        state.count("is_afresh", &self.is_afresh, False, 0, 1)
        state.count("is_examined", &self.is_examined, False, 0, 1)
        state.count("drawn", &self.drawn, 0)
        state.real("lowest", &self.lowest, INFINITY)
        self.point = state.row("point", dim)
        self.waiting, self.moving = state.row("waiting", dim), state.row("moving", dim)
        self.trials = state.reals("trials", (dim + 1, dim))
        self.listed, self.takers = state.index_scratch(dim + 1), state.index_scratch(dim)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        """The terms are found again for each fresh start, in case they were wrong."""
        copy_row(&self.point[0], &self.starts[0, 0], self.dim)
        if self.is_afresh or not self.is_examined:
            self.linearity.begin(&self.point[0])
        self.is_examined = True
        self.stage = MEASURING if self.linearity.stage == FOUND else EXAMINING

    cdef Py_ssize_t list_terms(self) noexcept nogil:
        """Those that this batch evaluates, for each of its trials."""
        cdef const double* chosen = &self.moving[0] if self.stage == SCANNING else NULL
        return max(1, self.terms.list_terms(chosen, &self.listed[0]))

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t i, count = self.list_terms(), trials = 1
        if self.stage == EXAMINING:
            return self.linearity.propose()
        if self.stage == EVALUATING:
            return 1
        copy_row(&self.trials[0, 0], &self.point[0], self.dim)
        if self.stage == SCANNING:
            trials = max(1, min(self.capacity // count, self.draws() - self.drawn))
            for i in range(trials):
                self.draw(&self.trials[i, 0])
        return trials * count

    cdef inline Py_ssize_t draws(self) noexcept nogil:
        return DRAWS * <Py_ssize_t>total(&self.moving[0], self.dim)

    cdef void draw(self, double* x) noexcept nogil:
        cdef Py_ssize_t j
        copy_row(x, &self.point[0], self.dim)
        self.drawn += 1
        if self.drawn > EXPLORING * self.draws() and self.lowest < INFINITY:
            j = self.any_of(&self.moving[0])
            x[j] = self.candidates.draw(j, x[j], True)
            return
        for j in range(self.dim):
            if self.moving[j]:
                x[j] = NAN if self.is_afresh else self.starts[0, j]
                x[j] = self.candidates.draw(j, x[j], False)
        if self.stream.uniform() < SHAPES:
            self.deal_shape(x)

    cdef void deal_shape(self, double* x) noexcept nogil:
        """Give each of a shape's values to another of the moving parameters."""
        cdef Shape shape = self.candidates.draw_shape()
        cdef Py_ssize_t i, j, left = 0
        for j in range(self.dim):
            if self.moving[j]:
                self.takers[left] = j
                left += 1
        if left == 1 and shape.count > 1:
            return  # the parameter may as well be a width as a place
        for i in range(min(shape.count, left)):
            j = self.takers[shape.deal % left]
            self.takers[shape.deal % left] = self.takers[left - 1]
            shape.deal, left = shape.deal // left, left - 1
            if shape.unit >= 0 and self.candidates.guess[j] and self.stream.below(2):
                shape.values[i] = self.candidates.alias_near_guess(j, shape.unit)
            if self.candidates.allows(j, shape.values[i]):
                x[j] = shape.values[i]

    cdef inline Py_ssize_t any_of(self, const double* chosen) noexcept nogil:
        return roulette(self.stream, chosen, self.dim)

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        cdef Py_ssize_t count = self.list_terms()
        if self.stage == EXAMINING:
            self.linearity.write(place, x)
        elif self.stage == EVALUATING:
            copy_row(x, &self.point[0], self.dim)
        else:
            copy_row(x, &self.trials[place // count, 0], self.dim)
            self.terms.write_probe(self.listed[place % count], x)

    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil:
        if outcome == NULL or not self.costs[place] < INFINITY:
            fill_row(self.terms.result(place), NAN, self.terms.size)
        else:
            copy_row(self.terms.result(place), outcome, self.terms.size)

    cdef Reason learn(self) noexcept nogil:
        if self.stage == EVALUATING:
            self.check_linearity()
            return OUT_OF_BUDGET
        if self.stage == EXAMINING:
            self.linearity.learn()
            self.stage = MEASURING if self.linearity.stage == FOUND else EXAMINING
        elif self.stage == MEASURING:
            self.terms.take_probes(&self.listed[0], self.list_terms(), 0)
            self.terms.keep(&self.listed[0], self.list_terms(), 0)
            self.take_out()
            self.scan_next(self.is_afresh or self.stream.uniform() < 0.5)
        else:
            self.keep_best_trial()
            if self.drawn >= self.draws():
                self.iteration += 1
                self.scan_next(True)
        return RUNNING

    cdef void check_linearity(self) noexcept nogil:
        """A parameter may only have looked linear, as a slow sine's frequency does."""
        cdef double miss = fabs(self.costs[0] - self.lowest)
        cdef const double* free = &self.terms.rows[self.dim, 0]
        if self.lowest < INFINITY and not miss <= MISS * dot(free, free, self.terms.size):
            self.linearity.forget()
            self.is_examined = False

    cdef void keep_best_trial(self) noexcept nogil:
        cdef Py_ssize_t i, count = self.list_terms(), best = -1
        cdef double cost
        for i in range(self.count // count):
            self.terms.take_probes(&self.listed[0], count, i * count)
            self.terms.leave_out(&self.waiting[0])
            cost = self.terms.solve()
            if cost < self.lowest:
                best, self.lowest = i, cost
        if best >= 0:
            self.terms.keep(&self.listed[0], count, best * count)
            copy_row(&self.point[0], &self.trials[best, 0], self.dim)

    cdef void take_out(self) noexcept nogil:
        cdef Py_ssize_t j, _
        for j in range(self.dim):
            self.moving[j] = total(&self.terms.depends[j, 0], self.dim + 1) > 0
            self.waiting[j] = self.moving[j] * self.is_afresh
        for _ in range(1 + (self.stream.uniform() < TWO_TERMS)):
            j = self.any_of(&self.moving[0])
            self.take_run(j, 1 + self.stream.below(LONGEST_RUN))

    cdef void take_run(self, Py_ssize_t first, Py_ssize_t length) noexcept nogil:
        cdef Py_ssize_t i, j, term = self.term_of(first)
        for i in range(self.dim):
            j = (first + i) % self.dim
            if length and self.terms.depends[j, term]:
                self.waiting[j], length = True, length - 1

    cdef Py_ssize_t term_of(self, Py_ssize_t j) noexcept nogil:
        """One of those that it changes. Parameters of a column come before the rest."""
        cdef const double* changed = &self.terms.depends[j, 0]
        return self.any_of(changed) if total(changed, self.dim) else self.dim

    cdef void scan_next(self, bint looks_without) noexcept nogil:
        """Candidates come from the residuals of the whole fit, or else without the terms
        that are out. When none is left, the point gets its heights."""
        cdef Py_ssize_t j, term
        self.terms.take_probes(NULL, 0, 0)
        if not total(&self.waiting[0], self.dim):
            self.lowest = self.terms.solve()
            if self.lowest < INFINITY:
                self.terms.write_solution(&self.point[0])
            self.stage = EVALUATING
            return
        if looks_without:
            self.terms.leave_out(&self.waiting[0])
        if self.terms.solve() < INFINITY and not (
            looks_without and self.terms.changes(&self.waiting[0], self.dim)
        ):
            self.candidates.read(&self.terms.residuals[0])
        elif self.deviations is not None:
            self.candidates.read(&self.deviations[0])
        term = self.term_of(self.any_of(&self.waiting[0]))
        for j in range(self.dim):
            self.moving[j] = self.waiting[j] * self.terms.depends[j, term]
            self.waiting[j] -= self.moving[j]
        self.stage, self.drawn, self.lowest = SCANNING, 0, INFINITY


GuidedRestart = Pursuit
