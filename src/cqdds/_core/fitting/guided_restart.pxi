"""The residual-guided restart: a search for a better start for the next descent.

Many models are sums of terms, such as peaks or decays. In a wrong minimum, most terms are
usually right, and one or two are misplaced. So the restart removes some terms and puts
them back one at a time, each where it best explains what the others leave, as greedy
sparse approximation (OMP) does. Its stages are:

1. ANALYSING_MODEL runs the `LinearityTest`, which splits the residuals into a base term
   and one term for each linear parameter: see variable_projection.pxi. Later restarts
   reuse its findings.
2. PROBING_START measures the terms that differ from the last restart's. Then it chooses
   the nonlinear parameters to remove: a few of one term, or all if from scratch.
3. SCANNING puts back the removed parameters of one term. It tries values that
   `Candidates` draws from the features of the residuals, and keeps the best. Each trial
   probes only the terms that change, and `VariableProjection` solves for all linear
   parameters, without the terms that are still removed.
4. DIFFERENCING and STEPPING improve the best trial by a few Gauss-Newton steps on those
   parameters alone: see term_step.pxi. A term that is back in its old place can then be
   recognised without a descent. Stages 3 and 4 repeat until no term is left.
5. EVALUATING_RESULT evaluates the final point, from which the policy starts a descent.

So a restart that moves one of many terms costs no more than if there were few. A model
with no linear parameter has a single term, and the scan is then a random search on a few
parameters at a time.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row, dot, total
from cqdds._core.schedule cimport OUT_OF_BUDGET, RUNNING, Context, Launch, Reason, Search

cdef enum:
    ANALYSING_MODEL, PROBING_START, SCANNING, DIFFERENCING, STEPPING, EVALUATING_RESULT

# The projection must predict the final cost within this share of the base term's squares.
cdef double PREDICTION_TOLERANCE = 1e-6


@cython.final
cdef class GuidedRestart(Search):
    cdef FitTuning fit_tuning
    cdef VariableProjection projection
    cdef Candidates candidates
    cdef LinearityTest linearity
    cdef TermStep term_step
    cdef const double[::1] deviations  # of the data from its mean, or None if unknown

    cdef Py_ssize_t stage
    cdef Py_ssize_t is_from_scratch   # every nonlinear parameter is removed and redrawn
    cdef Py_ssize_t is_relocating     # the removed term is to go somewhere new
    cdef Py_ssize_t knows_terms       # an earlier linearity test still holds
    cdef Py_ssize_t has_stored_terms  # the projection has measured them at `point`
    cdef double[::1] point            # the best so far, and in the end the result

    # Masks of parameters. They hold 0 or 1 as floats, to serve as odds for `roulette`.
    cdef double[::1] removed  # those that wait for their scan
    cdef double[::1] scanned  # those that the trials move

    # The current scan.
    cdef double[:, ::1] trials  # of this batch
    cdef Py_ssize_t trials_drawn, steps_tried
    cdef double lowest_cost     # as the projection predicts it

    # Workspace: the terms that each trial probes, and the parameters open to a shape.
    cdef Py_ssize_t[::1] terms, unassigned

    def __init__(self, State state, Context context) -> None:
        cdef Py_ssize_t dim = context.domain.dim
        Search.__init__(self, state, context, dim + 1)
        self.needs_residuals = True
        self.fit_tuning = context.task.fit.tuning
        self.deviations = context.task.fit.deviations(context.loss.robust)
        self.projection = VariableProjection(state, context)
        self.candidates = Candidates(state, context, self.fit_tuning)
        self.linearity = LinearityTest(
            state.within("linearity."), context, self.projection, self.candidates
        )
        self.term_step = TermStep(state, self.projection, self.candidates)
        state.count(
            "stage", &self.stage, ANALYSING_MODEL, ANALYSING_MODEL, EVALUATING_RESULT
        )
        state.count("is_from_scratch", &self.is_from_scratch, False, 0, 1)
        state.count("is_relocating", &self.is_relocating, False, 0, 1)
        state.count("knows_terms", &self.knows_terms, False, 0, 1)
        state.count("has_stored_terms", &self.has_stored_terms, False, 0, 1)
        self.point = state.row("point", dim)
        self.removed, self.scanned = state.row("removed", dim), state.row("scanned", dim)
        self.trials = state.reals("trials", (dim + 1, dim))
        state.count("trials_drawn", &self.trials_drawn, 0)
        state.count("steps_tried", &self.steps_tried, 0)
        state.real("lowest_cost", &self.lowest_cost, INFINITY)
        self.terms = state.index_scratch(dim + 1)
        self.unassigned = state.index_scratch(dim)

    cdef void prepare(
        self, const double* start, bint is_from_scratch, bint is_confined
    ) noexcept nogil:
        """Set up the next restart. If it `is_confined`, it draws only near the guess."""
        copy_row(&self.starts[0, 0], start, self.dim)
        self.is_from_scratch = is_from_scratch
        self.candidates.set_confined(is_confined)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        cdef Py_ssize_t j
        # Only the terms whose parameters differ from the last result's need new probes.
        for j in range(self.dim):
            self.scanned[j] = self.point[j] != self.starts[0, j]
        copy_row(&self.point[0], &self.starts[0, 0], self.dim)
        # A parameter that had no effect in the last test may have one at this start.
        cdef bint repeats_test = (
            self.is_from_scratch and not self.linearity.has_seen_all_effects()
        )
        if repeats_test or not self.knows_terms:
            self.linearity.begin(&self.point[0])
            self.has_stored_terms = False
        self.knows_terms = True
        self.stage = PROBING_START if self.linearity.is_finished() else ANALYSING_MODEL
        if self.stage == PROBING_START and not self.list_terms():
            self.begin_first_scan()

    cdef Py_ssize_t list_terms(self) noexcept nogil:
        """List and count the terms that each trial of this batch must probe."""
        cdef const double* moved = &self.scanned[0] if self.has_stored_terms else NULL
        if self.stage == PROBING_START:
            return self.projection.list_terms(moved, NULL, &self.terms[0])
        return self.projection.list_terms(moved, &self.removed[0], &self.terms[0])

    cdef inline Py_ssize_t list_probed_terms(self) noexcept nogil:
        """The same for a batch under way. Only a damaged state can have none."""
        return max(1, self.list_terms())

    cdef inline Py_ssize_t scanned_count(self) noexcept nogil:
        return <Py_ssize_t>total(&self.scanned[0], self.dim)

    cdef inline Py_ssize_t trials_in_scan(self) noexcept nogil:
        return self.fit_tuning.trials_per_parameter * self.scanned_count()

    cdef inline Py_ssize_t random_member(self, const double* mask) noexcept nogil:
        return roulette(self.stream, mask, self.dim)

    cdef Py_ssize_t propose(self) noexcept nogil:
        if self.stage == ANALYSING_MODEL:
            return self.linearity.propose()
        if self.stage == EVALUATING_RESULT:
            return 1
        cdef Py_ssize_t i, probes = self.list_probed_terms(), trials = 1
        if self.stage == SCANNING:
            trials = self.trials_in_scan() - self.trials_drawn
        elif self.stage == DIFFERENCING:
            trials = self.scanned_count()
        trials = max(1, min(self.capacity // probes, trials))
        for i in range(trials):
            copy_row(&self.trials[i, 0], &self.point[0], self.dim)
            if self.stage == SCANNING:
                self.draw_trial(&self.trials[i, 0])
            elif self.stage == DIFFERENCING:
                self.term_step.add_interval(&self.scanned[0], i, &self.trials[i, 0])
            elif self.stage == STEPPING:
                self.term_step.add_step(&self.trials[i, 0])
        return trials * probes

    cdef void draw_trial(self, double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double current
        cdef bint forgets_values = self.is_from_scratch or self.is_relocating
        self.trials_drawn += 1
        for j in range(self.dim):
            if self.scanned[j]:
                current = NAN if forgets_values else self.starts[0, j]
                x[j] = self.candidates.draw(j, current)
        if self.stream.uniform() < self.fit_tuning.shape_probability:
            self.assign_shape(x)

    cdef void assign_shape(self, double* x) noexcept nogil:
        """Draw a shape, and give each of its values to a different scanned parameter.

        The shape's `assignment` is read as a number of mixed radix, whose digits choose
        among the parameters that are left. Successive numbers so give every assignment.
        """
        cdef Shape shape = self.candidates.draw_shape()
        cdef Py_ssize_t i, j, digit, assignment = shape.assignment, left = 0
        cdef double value
        for j in range(self.dim):
            if self.scanned[j]:
                self.unassigned[left] = j
                left += 1
        if left == 1 and shape.count > 1:
            return  # a lone parameter is as likely to be a width as a position
        for i in range(min(shape.count, left)):
            digit = assignment % left
            assignment //= left
            j = self.unassigned[digit]
            left -= 1
            self.unassigned[digit] = self.unassigned[left]
            value = shape.values[i]
            # Half of the time, a frequency gives way to its alias nearest the guess.
            if shape.unit != NO_UNIT and self.candidates.guess[j]:
                if self.stream.below(2):
                    value = self.candidates.alias_near_guess(j, shape.unit)
            if self.candidates.allows(j, value):
                x[j] = value

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        cdef Py_ssize_t probes
        if self.stage == ANALYSING_MODEL:
            self.linearity.write(index, x)
        elif self.stage == EVALUATING_RESULT:
            copy_row(x, &self.point[0], self.dim)
        else:
            probes = self.list_probed_terms()
            copy_row(x, &self.trials[index // probes, 0], self.dim)
            self.projection.write_probe(self.terms[index % probes], x)

    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil:
        self.projection.record(index, outcome if self.costs[index] < INFINITY else NULL)

    cdef Reason learn(self) noexcept nogil:
        if self.stage == ANALYSING_MODEL:
            self.linearity.learn()
            if self.linearity.is_finished():
                self.stage = PROBING_START
        elif self.stage == PROBING_START:
            self.learn_start()
        elif self.stage == SCANNING:
            self.learn_scan()
        elif self.stage == DIFFERENCING:
            self.learn_differences()
        elif self.stage == STEPPING:
            self.learn_step()
        else:
            self.check_prediction()
            return OUT_OF_BUDGET  # it has made all of its trials
        return RUNNING

    cdef void learn_start(self) noexcept nogil:
        cdef Py_ssize_t probes = self.list_probed_terms()
        self.projection.use_probes(&self.terms[0], probes, 0)
        self.projection.store_terms(&self.terms[0], probes, 0)
        self.has_stored_terms = True
        self.begin_first_scan()

    cdef void learn_scan(self) noexcept nogil:
        self.keep_best_trial()
        if self.trials_drawn < self.trials_in_scan():
            return
        self.steps_tried = 0
        # Dearer steps are left to the descent, whose Jacobian takes n evaluations.
        cdef bint are_steps_cheap = self.scanned_count() * self.list_terms() <= self.dim
        if are_steps_cheap and self.lowest_cost < INFINITY and self.has_steps_left():
            self.stage = DIFFERENCING
        else:
            self.begin_next_scan()

    cdef inline bint has_steps_left(self) noexcept nogil:
        return self.steps_tried < self.fit_tuning.term_steps

    cdef void learn_differences(self) noexcept nogil:
        cdef Py_ssize_t i, probes = self.list_probed_terms()
        cdef bint is_finite
        # The residuals that each trial leaves replace its first probe.
        for i in range(self.count // probes):
            is_finite = self.cost_of_trial(i, probes) < INFINITY
            self.projection.record(
                i * probes, &self.projection.residuals[0] if is_finite else NULL
            )
        self.projection.use_stored_terms()
        self.projection.leave_out(&self.removed[0])
        cdef double chi2_unit = self.projection.solve() / self.projection.size
        cdef double decrease = self.term_step.solve(
            &self.scanned[0], &self.point[0], self.count // probes, probes
        )
        if decrease > self.fit_tuning.min_term_gain * chi2_unit:
            self.stage = STEPPING
        else:
            self.begin_next_scan()

    cdef void learn_step(self) noexcept nogil:
        cdef double earlier_cost = self.lowest_cost
        self.keep_best_trial()
        self.steps_tried += 1
        if not self.has_steps_left():
            self.begin_next_scan()
        elif self.lowest_cost < earlier_cost:
            self.stage = DIFFERENCING
        else:
            self.term_step.shorten()

    cdef void begin_first_scan(self) noexcept nogil:
        """Choose the parameters to remove, and begin to put them back."""
        cdef Py_ssize_t j, most = self.fit_tuning.max_removed_per_term
        # No scan has begun, so its mask is free to mark all that may be removed.
        cdef double* removable = &self.scanned[0]
        for j in range(self.dim):
            removable[j] = self.projection.dependent_terms(j) > 0
            self.removed[j] = removable[j] if self.is_from_scratch else 0.0
        j = self.random_member(removable)
        self.remove_group(j, 1 + self.stream.below(most))
        self.is_relocating = not self.is_from_scratch and (
            self.stream.uniform() < self.fit_tuning.relocation_probability
        )
        self.begin_next_scan()

    cdef void remove_group(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """Remove up to `count` parameters of one term, cyclically from `first`.

        Parameters that are neighbours in a signature usually belong together. One that
        more terms share than `first` is skipped, since they would all need probes.
        """
        cdef Py_ssize_t i, j, term = self.random_term_of(first)
        cdef double most_terms = self.projection.dependent_terms(first)
        for i in range(self.dim):
            j = (first + i) % self.dim
            if self.projection.dependent_terms(j) > most_terms:
                continue
            if count and self.projection.depends[j, term]:
                self.removed[j] = True
                count -= 1

    cdef Py_ssize_t random_term_of(self, Py_ssize_t j) noexcept nogil:
        """A term that depends on parameter j. It is the base term if no other does."""
        cdef const double* dependent = &self.projection.depends[j, 0]
        return self.random_member(dependent) if total(dependent, self.dim) else self.dim

    cdef void begin_next_scan(self) noexcept nogil:
        """Choose a removed term to put back, or finish if there is none."""
        cdef Py_ssize_t j, term
        self.projection.use_stored_terms()
        if not total(&self.removed[0], self.dim):
            self.solve_for_result()
            return
        self.read_residuals()
        term = self.random_term_of(self.random_member(&self.removed[0]))
        for j in range(self.dim):
            self.scanned[j] = self.removed[j] and self.projection.depends[j, term]
            if self.scanned[j]:
                self.removed[j] = False
        self.stage = SCANNING
        self.iteration += 1
        self.trials_drawn = 0
        self.lowest_cost = INFINITY

    cdef void read_residuals(self) noexcept nogil:
        """Show the candidates what the next term has to explain.

        That is the residuals without the removed terms, which show where those belong.
        A term that is relocated gets the whole fit's instead, which show what it lacks.
        The base term cannot be left out of a solve. If it should be, or the solve fails,
        they are shown the data itself.
        """
        cdef bint lacks_base_term = False
        if not self.is_relocating:
            self.projection.leave_out(&self.removed[0])
            lacks_base_term = self.projection.depends_on_any(self.dim, &self.removed[0])
        if self.projection.solve() < INFINITY and not lacks_base_term:
            self.candidates.analyse(&self.projection.residuals[0])
        elif self.deviations is not None:
            self.candidates.analyse(&self.deviations[0])

    cdef double cost_of_trial(self, Py_ssize_t i, Py_ssize_t probes) noexcept nogil:
        self.projection.use_probes(&self.terms[0], probes, i * probes)
        self.projection.leave_out(&self.removed[0])
        return self.projection.solve()

    cdef void keep_best_trial(self) noexcept nogil:
        cdef Py_ssize_t i, probes = self.list_probed_terms(), best = -1
        cdef double cost
        for i in range(self.count // probes):
            cost = self.cost_of_trial(i, probes)
            if cost < self.lowest_cost:
                best, self.lowest_cost = i, cost
        if best >= 0:
            self.projection.store_terms(&self.terms[0], probes, best * probes)
            copy_row(&self.point[0], &self.trials[best, 0], self.dim)

    cdef void solve_for_result(self) noexcept nogil:
        """Give the point the best linear parameters for all of its terms."""
        self.lowest_cost = self.projection.solve()
        if self.lowest_cost < INFINITY:
            self.projection.write_solution(&self.point[0])
        self.stage = EVALUATING_RESULT

    cdef void check_prediction(self) noexcept nogil:
        """Discard the terms if they mispredicted the cost of the result.

        A parameter may only have looked linear, as the frequency of a slow sine does.
        """
        cdef const double* base = self.projection.stored(self.dim)
        cdef double error = fabs(self.costs[0] - self.lowest_cost)
        cdef double allowed = PREDICTION_TOLERANCE * dot(base, base, self.projection.size)
        # Terms that hold a failed evaluation are probed again.
        self.has_stored_terms = self.lowest_cost < INFINITY
        if self.lowest_cost < INFINITY and not error <= allowed:
            self.projection.reset()
            self.knows_terms = False
