"""What the files of `population` share, with each other and with later modules."""

cimport cython

from cqdds._core.schedule cimport CubeSearch, Domain, Launch, Polytope, Reason
from cqdds._core.base cimport State, Stream
from cqdds._core.local cimport QPSolver


cdef double into_cube(double v) noexcept nogil
cdef double out_of_cube(double u) noexcept nogil


@cython.final
cdef class WellStep:
    cdef const double[::1] quantiles  # empty for Gaussian steps

    cdef void draw(self, double* z, Py_ssize_t dim, Stream stream) noexcept nogil


cdef class Shape:
    cdef Py_ssize_t dim, width
    cdef double thinnest  # roughly the shortest axis, where 1 is a sphere's

    cdef void reset(self) noexcept nogil
    cdef void apply(self, const double* z, double* y) noexcept nogil
    cdef void undo(self, double* y) noexcept nogil
    cdef bint learn(
        self, double[:, ::1] steps, const double* weights, Py_ssize_t count,
        double decay, const double* shift, double* spreads,
    ) noexcept nogil


@cython.final
cdef class Termination:
    cdef Py_ssize_t dim
    cdef double slack  # lengthens every wait
    cdef double record, patience, best_median, recent_range, least_extent
    cdef Py_ssize_t generation, improved_at, flat_points
    cdef Py_ssize_t has_converged

    # Whether the merits' range fell as in a smooth bowl, over the last tenfold
    # fall of the extent.
    cdef Py_ssize_t is_bowl
    cdef double marked_extent, marked_range

    # A racing search must soon be lower than each of the last few were at that age.
    cdef Py_ssize_t is_racing, heat
    cdef double[::1] heat_costs

    cdef void reset(self, double record, double luck, bint is_racing) noexcept nogil
    cdef Reason judge(
        self, Py_ssize_t size, double lowest, double median, double extent, bint improved
    ) noexcept nogil
    cdef void watch_for_bowl(self, double extent) noexcept nogil
    cdef bint loses_heat(self, double lowest) noexcept nogil
    cdef inline bint is_exact(self) noexcept nogil


@cython.final
cdef class Survey:
    cdef double length, spent  # in evaluations
    cdef double spread         # the root mean square that the spreads are held at
    cdef double[::1] mean      # of the centres so far
    cdef double mean_weight

    cdef void begin(self, double length, double spread) noexcept nogil
    cdef double observe(
        self, double* centre, const double* spreads, Py_ssize_t count
    ) noexcept nogil
    cdef inline bint is_under_way(self) noexcept nogil


@cython.final
cdef class Lagrangian:
    cdef Py_ssize_t dim, equalities
    cdef const double[::1] costs
    cdef double[:, ::1] constraints
    cdef double[::1] multipliers, stiffness, margins, last_values
    cdef double last_cost

    cdef void reset(self) noexcept nogil
    cdef void rate(self, double* merits, Py_ssize_t count) noexcept nogil
    cdef double merit(self, double cost, const double* values) noexcept nogil
    cdef void adapt(self, Py_ssize_t centre) noexcept nogil


cdef struct Rates:
    double one   # for the evolution path
    double many  # for the ranked steps
    double path  # at which that path fades


cdef class Cmaes(CubeSearch):
    cdef WellStep step
    cdef Shape shape
    cdef Termination termination
    cdef Survey survey
    cdef Lagrangian lagrangian  # None without constraints

    # The distribution: centre + spreads * shape(z), mirrored into the cube.
    cdef Py_ssize_t size, usual_size
    cdef double[::1] centre, spreads
    cdef double[::1] size_path, spread_path, shape_path

    # An integer's spread is held above its floor, or it would soon stop changing.
    cdef double[::1] floors
    cdef Py_ssize_t holds_floors

    # One generation. y has a further row, for `shape_path`.
    cdef double[:, ::1] z, y
    cdef double[::1] repairs  # the squared length of the move into the polytope
    cdef double[::1] merits, row_weights, shift, growth
    cdef Py_ssize_t[::1] order, spare

    # Derived from `size`.
    cdef Py_ssize_t weighted_size
    cdef double[::1] weights
    cdef double gain, size_rate, size_damping, negative_share
    cdef Rates shape_rates, spread_rates

    cdef void shrink_to_fit(self, double remaining) noexcept nogil
    cdef void place(self, Py_ssize_t row) noexcept nogil
    cdef void rate(self) noexcept nogil
    cdef Reason update(self) noexcept nogil
    cdef bint is_approaching_record(self) noexcept nogil
    cdef void weigh(self) noexcept nogil
    cdef double move_centre(self) noexcept nogil
    cdef bint learn_spreads(self, double overall_growth, double pace) noexcept nogil
    cdef double limit_spreads(self) noexcept nogil


@cython.final
cdef class Quadratic:
    cdef Py_ssize_t dim, terms
    # The latest points, in the unit cube, and their costs. `added` counts all so far.
    cdef double[:, ::1] points
    cdef double[::1] costs
    cdef Py_ssize_t added

    # The fit's coordinates are the search's independent steps z.
    cdef Shape shape
    cdef const double[::1] centre, spreads
    cdef double[::1] coefficients, features, z, predictions
    cdef double[::1] normal, factor
    cdef Py_ssize_t[::1] order, spare

    cdef void add(self, const double* point, double cost) noexcept nogil
    cdef void fit(self) noexcept nogil
    cdef void expand(self, const double* point) noexcept nogil
    cdef double predict(self, const double* point) noexcept nogil
    cdef double agreement(self) noexcept nogil
    cdef bint find_bottom(self, double* z) noexcept nogil


cdef enum:
    RETESTS = 2


cdef double FADING


@cython.final
cdef class Noise:
    cdef double share            # of the variance, as a running mean
    cdef Py_ssize_t retests      # the points that await theirs
    cdef double[:, ::1] points
    cdef double[::1] first_costs
    cdef double variance, earlier_variance  # of their generation, and of the one before

    cdef void reset(self, bint keeps_share) noexcept nogil
    cdef inline bint rules(self) noexcept nogil
    cdef bint compare(self, const double* costs) noexcept nogil
    cdef void choose(
        self, double[:, ::1] points, const double* costs, Py_ssize_t count
    ) noexcept nogil


cdef double finite_mean(const double* values, Py_ssize_t count) noexcept nogil
cdef double finite_variance(const double* values, Py_ssize_t count) noexcept nogil


cdef class NoisyCmaes(Cmaes):
    cdef Noise noise
    cdef double[::1] average  # of the centres, in the cube
    cdef double averaged      # the evaluations that it spans
    cdef double variance      # of the merits, as a running mean while noise rules
    cdef double zoom          # by which a window next grows

    # A generation that is too large for a batch is the mean of several passes.
    cdef double wanted, fewest  # its evaluations
    cdef Py_ssize_t passes, passed
    cdef double[::1] mean_costs, mean_merits

    cdef void plan(self, double wanted) noexcept nogil
    cdef double in_whole_rounds(self, double count) noexcept nogil
    cdef double generation_length(self) noexcept nogil
    cdef double deviation(self) noexcept nogil
    cdef inline Py_ssize_t first_retest(self) noexcept nogil
    cdef void cap_failures(self) noexcept nogil
    cdef Reason learn_generation(self) noexcept nogil
    cdef Reason update_by_values(self) noexcept nogil
    cdef void leave_bound(self, Py_ssize_t j) noexcept nogil
    cdef double steered_growth(self) noexcept nogil
    cdef void extend_average(self, double share) noexcept nogil
    cdef void extend_windows(self) noexcept nogil
    cdef void extend_window(self, Py_ssize_t j) noexcept nogil
    cdef bint is_cramped(self, Py_ssize_t j) noexcept nogil


@cython.final
cdef class Reach:
    cdef Domain domain
    cdef const double[::1] start
    cdef double[::1] lengths      # that showed an effect; 0 for none
    cdef double[::1] trying       # the lengths of the next probes
    cdef Py_ssize_t[::1] pending  # their variables
    cdef Py_ssize_t count, rounds

    cdef void begin(self, Py_ssize_t most) noexcept nogil
    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil
    cdef void learn(
        self, const double[::1] costs, double start_cost, double deviation
    ) noexcept nogil
    cdef void widen(self, double* low, double* width) noexcept nogil


cdef Py_ssize_t MOST_CORRECTIONS
cdef double PROBE_STEP


@cython.final
cdef class Restoration:
    cdef Domain domain
    cdef Polytope polytope
    cdef QPSolver projection
    cdef Py_ssize_t dim, constraints, equalities
    cdef Py_ssize_t done            # the points of its earlier batches
    cdef double[::1] x, scales      # from the caller; a scale of 0 holds a variable
    cdef double[::1] values         # of the constraints at x
    cdef double[:, ::1] jacobian    # in units of the scales
    cdef double[::1] step           # likewise: the next correction
    cdef double[::1] move

    cdef void begin(self) noexcept nogil
    cdef inline bint is_probing(self) noexcept nogil
    cdef Py_ssize_t propose(self) noexcept nogil
    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil
    cdef double room(self, Py_ssize_t j, double side) noexcept nogil
    cdef void observe(self, const double* x, const double* values) noexcept nogil
    cdef Reason learn(self, Py_ssize_t count, double first_violation) noexcept nogil
    cdef bint solve(self) noexcept nogil


cdef Shape shape_for(State state, Py_ssize_t dim, Py_ssize_t capacity)
