"""The surrogate search's loop: an initial design, then one model-based point at a time.

A search that is given a start continues from the best point of the whole history, and may
train on any point of it. Its design only makes up for what the history lacks. Any other
is a restart. It uses only the points evaluated since it began, so that an earlier minimum
does not draw it back. The design is a Latin hypercube. It leaves out the exact middle of
the box, which would flatter the search on the many benchmarks whose minimum lies there.

The search is incremental: it can write a point while up to 64 results are still to come.
Points that are being evaluated enter the model at their predicted cost, which removes the
uncertainty about them and so spreads a batch out.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.ranking cimport sort_by_key
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport (
    ABANDONED,
    JOINED,
    RUNNING,
    STALLED,
    Context,
    History,
    Launch,
    Reason,
    Search,
)

cdef enum:
    # The most points of one search that may be evaluated at a time.
    MOST_PENDING = 64
    # In an asynchronous run, the search waits for all its results after this many points.
    LONGEST_BATCH = 1024
    # The training set has at most this many points, which bounds the time for a point.
    MOST_TRAINING_POINTS = 160

# The first fit of a search takes this many steps in the hyperparameters, since it may
# have a long history to learn from.
cdef Py_ssize_t FIRST_LEARNING_STEPS = 8
# Later fits take two steps while the training set is smaller than this, and otherwise
# one.
cdef Py_ssize_t SMALL_TRAINING_SET = 50
# The radius is at most this multiple of a full training set's extent. The model knows
# nothing further out, and would be drawn there by its uncertainty alone.
cdef double RADII_PER_EXTENT = 2.0
# A restart that comes within this fraction of the first radius of the incumbent, without
# beating it, would only find it again.
cdef double JOINING_DISTANCE = 0.1


@cython.final
cdef class SurrogateSearch(Search):
    cdef SurrogateTuning own_tuning
    cdef History history
    cdef Metric metric
    cdef TrainingSet training
    cdef SurrogateModel model
    cdef Acquisition acquisition
    cdef Maximiser maximiser
    cdef TrustRegion region
    cdef Replication replication  # None without noise
    cdef EqualityCorrection correction  # None without equalities
    cdef Resolution resolution

    cdef double first_serial      # it trains on the history from this serial number on
    cdef double begun_at          # the history's next serial number when it began
    cdef double next_serial       # the region has followed the history up to this one
    cdef double[:, ::1] design
    cdef Py_ssize_t design_left   # its first rows, which are handed out from the last
    cdef double[:, ::1] pending_points
    cdef double[::1] pending_indices  # in the batch
    cdef Py_ssize_t pending
    cdef Reason ending            # it ends for this reason once no point is pending

    cdef Py_ssize_t[::1] new_rows, spare
    cdef double[::1] box_low

    def __init__(self, State state, Context context) -> None:
        mode = context.task.mode
        is_parallel = bool(mode.batch or mode.asynchronous)
        Search.__init__(self, state, context, LONGEST_BATCH if is_parallel else 1)
        self.is_incremental = True
        self.own_tuning = tuning = context.settings._TUNING
        self.history = context.history
        dim = self.dim
        most_pending = MOST_PENDING if is_parallel else 1
        # Averaging noise needs all the points that can be afforded.
        size = MOST_TRAINING_POINTS
        if not mode.noisy:
            size = min(size, int(self.own_tuning.training_size * dim) + 4)

        self.metric = Metric(state, self.domain)
        self.training = TrainingSet(
            state, self.history, self.metric, tuning, size, mode.noisy
        )
        self.model = SurrogateModel(
            state, self.training, tuning, most_pending, mode.noisy
        )
        self.acquisition = Acquisition(state, self.model, context.equalities)
        subproblem = StepSubproblem(state, self.domain, self.training)
        self.maximiser = Maximiser(state, self.acquisition, subproblem)
        is_bounded = not self.domain.has_uninformative_bounds
        self.region = TrustRegion(state, self.model, context.equalities, is_bounded)
        if context.equalities > 0 and self.domain.has_reals:
            self.correction = EqualityCorrection(
                state, self.model, subproblem, context.equalities
            )
        self.resolution = Resolution(state, self.domain, self.history)
        if mode.noisy:
            self.replication = Replication(state, dim)

        design_rows = max(int(self.own_tuning.design_size * dim) + 2, mode.batch or 0)
        design_rows = min(design_rows, MOST_TRAINING_POINTS)
        state.real("first_serial", &self.first_serial, 0)
        state.real("begun_at", &self.begun_at, 0)
        state.real("next_serial", &self.next_serial, 0)
        self.design = state.reals("design", (design_rows, dim))
        state.count("design_left", &self.design_left, 0, 0, design_rows)
        self.pending_points = state.reals("pending.points", (most_pending, dim))
        self.pending_indices = state.row("pending.indices", most_pending)
        state.count("pending", &self.pending, 0, 0, most_pending)
        state.count("ending", &self.ending, RUNNING, RUNNING, STALLED)
        self.new_rows = state.index_scratch(self.history.capacity)
        self.spare = state.index_scratch(self.history.capacity)
        self.box_low = state.scratch(dim)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        cdef bint continues = launch.starts > 0
        self.history.is_in_use = True
        self.begun_at = self.history.added
        self.ending, self.pending = RUNNING, 0
        self.model.reset()
        self.region.reset(launch.cost_to_beat)
        if self.correction is not None:
            self.correction.reset()
        self.first_serial = self.next_serial = 0 if continues else self.history.added
        self.follow_history()
        cdef bint has_centre = self.region.cost < INFINITY
        self.region.is_at_start = has_centre
        if not has_centre:
            copy_row(&self.metric.centre[0], &self.context.archive.point[0], self.dim)
        self.domain.frame(
            &self.metric.centre[0], has_centre, &self.box_low[0], &self.metric.scales[0]
        )
        self.training.select(self.first_serial, self.region.radius)
        self.write_design(has_centre)

    cdef void write_design(self, bint has_centre) noexcept nogil:
        """Write a Latin hypercube about the centre, or else about the middle of the box.

        A run's first design spans only part of each real's range, since points near the
        bounds say little about the interior. A restart's spans all of it. Integers and
        categories always take all their values.
        """
        cdef Py_ssize_t i, j, other
        cdef Py_ssize_t rows = max(0, self.design.shape[0] - self.training.count)
        cdef double low, high, middle, half_width
        self.design_left = rows
        for j in range(self.dim):
            low, high = self.box_low[j], self.box_low[j] + self.metric.scales[j]
            if not self.domain.is_integer[j] and (has_centre or self.first_serial == 0):
                middle = self.metric.centre[j] if has_centre else 0.5 * (low + high)
                half_width = 0.5 * self.own_tuning.design_width * self.metric.scales[j]
                low, high = max(low, middle - half_width), min(high, middle + half_width)
            for i in range(rows):  # an inside-out shuffle of one draw from each stratum
                other = self.stream.below(i + 1)
                self.design[i, j] = self.design[other, j]
                self.design[other, j] = (
                    low + (high - low) * (i + self.stream.uniform()) / rows
                )

    cdef void follow_history(self) noexcept nogil:
        """Update the region with the new results, in the order of their arrival."""
        cdef Py_ssize_t row, k, count = 0
        for row in range(self.history.count):
            if self.history.serials[row] >= self.next_serial:
                self.new_rows[count] = row
                count += 1
        sort_by_key(&self.new_rows[0], count, &self.history.serials[0], &self.spare[0])
        for k in range(count):
            self.region.follow(self.new_rows[k])
        self.next_serial = self.history.added

    cdef Py_ssize_t propose(self) noexcept nogil:
        return self.capacity

    cdef bint can_write(self) noexcept nogil:
        return self.ending == RUNNING and self.pending < self.pending_points.shape[0]

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        self.follow_history()
        # Points that others have evaluated meanwhile make the rest of the design
        # needless.
        if self.history.added - self.begun_at >= self.design.shape[0]:
            self.design_left = 0
        if self.design_left > 0:
            self.design_left -= 1
            copy_row(x, &self.design[self.design_left, 0], self.dim)
            self.domain.move_into_polytope(x)
        elif not self.write_from_model(index, x):
            self.draw_without_model(x)
        self.domain.repair(x)
        if self.context.are_points_rounded and self.replication is None:
            self.resolution.make_new(x, &self.pending_points[0, 0], self.pending)
        cdef Py_ssize_t k = min(self.pending, self.pending_points.shape[0] - 1)
        copy_row(&self.pending_points[k, 0], x, self.dim)
        self.pending_indices[k] = index
        self.pending = k + 1

    cdef void draw_without_model(self, double* x) noexcept nogil:
        """Draw within the region about a lone success, and otherwise anywhere."""
        cdef Py_ssize_t j
        cdef double deviation = self.region.radius / sqrt(self.dim)
        if self.training.count != 1 or self.training.failure_count == 0:
            self.domain.draw(x, &self.metric.centre[0])
            return
        self.region.is_at_start = True
        self.region.idle_steps += 1
        self.stream.fill_normal(x, self.dim)
        for j in range(self.dim):
            x[j] = self.metric.centre[j] + deviation * self.metric.scales[j] * x[j]

    cdef bint write_from_model(self, Py_ssize_t index, double* x) noexcept nogil:
        """Return False if there are too few results, or the model offers no new point."""
        cdef Py_ssize_t k
        cdef bint is_noisy = self.replication is not None
        cdef bint is_final = is_noisy and self.replication.is_final(
            self.context.spent, self.context.remaining
        )
        if is_final and self.replication.is_settled:
            copy_row(x, &self.replication.point[0], self.dim)
            return True
        if not self.fit_model():
            return False
        if self.model.is_flat and self.history.constraints == 0 and not is_noisy:
            self.region.radius = self.region.first_radius
            return False  # on a plateau, only a point elsewhere can teach anything
        self.region.idle_steps += 1
        if is_noisy:
            self.move_to_lowest_mean(is_final)
            self.replication.is_settled = is_final
            if is_final or self.replication.is_due():
                copy_row(x, &self.metric.centre[0], self.dim)
                self.replication.measure(x, self.model.noise_deviation())
                return True
        if self.correction is not None:
            self.correction.consider(self.region, self.context.remaining)
            if self.correction.write(index, x):
                return True
        self.acquisition.prepare(
            self.region.radius, max(self.region.radius, self.region.first_radius),
            self.region.centre_violation() == 0,
        )
        for k in range(self.training.failure_count):
            self.model.add_believed(&self.history.points[self.training.failures[k], 0])
        for k in range(self.pending):
            self.model.add_believed(&self.pending_points[k, 0])
            self.acquisition.expect(&self.pending_points[k, 0])
        return self.maximiser.maximise(x)

    cdef bint fit_model(self) noexcept nogil:
        cdef Py_ssize_t _, steps = 1
        cdef bint is_first = not self.region.has_model()
        self.training.select(self.first_serial, self.region.radius)
        if self.training.count < 2:
            return False
        if self.training.count == self.training.capacity:
            self.region.limit_radius(RADII_PER_EXTENT * self.training.extent)
        if is_first and self.training.count > self.design.shape[0]:
            steps = FIRST_LEARNING_STEPS
        elif self.training.count < SMALL_TRAINING_SET:
            steps = 2
        for _ in range(steps):
            self.model.fit()
            self.model.learn()
        self.model.fit()
        if self.region.cost_scale == 0:
            self.region.cost_scale = self.model.median_excess
        return True

    cdef void move_to_lowest_mean(self, bint is_final) noexcept nogil:
        """Under noise, move the centre to the training point that the model prefers."""
        cdef Py_ssize_t k, row, best = 0
        cdef double mean, violation, best_mean = INFINITY, best_violation = INFINITY
        for k in range(self.training.count):
            row = self.training.rows[k]
            mean = self.model.fitted_cost(k)
            violation = self.history.violations[row]
            if not is_final:  # the answer must meet the equalities' true tolerance
                violation = self.region.relaxed(violation, &self.history.values[row, 0])
            if is_better(mean, violation, best_mean, best_violation):
                best, best_mean, best_violation = row, mean, violation
        cdef double step = self.region.step_to(&self.history.points[best, 0])
        self.region.resize(step, is_success=step > 0)
        if best_mean < INFINITY:
            self.region.move_to(best)
            self.model.fit()  # its inputs are relative to the centre

    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.pending):
            if self.pending_indices[k] == index:
                self.resolution.learn(&self.pending_points[k, 0], x)
                self.pending -= 1
                self.pending_indices[k] = self.pending_indices[self.pending]
                if k < self.pending:
                    copy_row(
                        &self.pending_points[k, 0], &self.pending_points[self.pending, 0],
                        self.dim,
                    )
                break
        self.follow_history()
        if self.correction is not None:
            self.correction.observe(
                index, x, self.costs[index], self.violations[index], outcome
            )
        if self.replication is None:
            self.ending = self.reason_to_end()
        elif self.replication.add(x, self.costs[index]):
            self.estimate = self.replication.mean
            self.estimate_error = self.replication.standard_error()

    cdef Reason reason_to_end(self) noexcept nogil:
        cdef bint is_behind = self.region.cost > self.region.cost_to_beat
        if is_behind and self.region.has_model() and self.region.is_beside(
            &self.context.archive.point[0], JOINING_DISTANCE * self.region.first_radius
        ):
            return JOINED
        if self.region.has_stalled(self.context.batch_size):
            return ABANDONED if is_behind else STALLED
        return RUNNING

    cdef Reason learn(self) noexcept nogil:
        self.iteration += 1
        return self.ending
