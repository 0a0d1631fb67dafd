"""Test whether residuals are noise, and find their strongest features if they are not.

M residuals r_i pass as white noise unless one of two tests fails:

- Their lag-1 autocorrelation, a = sum r_i r_(i+1) / sum r_i², exceeds the threshold
  t = sqrt(C ln(M + 1) / M). A smooth misfit shows here.
- The highest peak P of their periodogram exceeds ln M + K (Fisher's test of periodicity).
  A fast oscillation shows here, whose neighbouring values need not be correlated.

If the residuals are a smooth signal plus white noise, a estimates the signal's share of
their squares. A sine's share is 2 P / M. So at most the share max(a + t, 2 P / M) is a
pattern, and the stopping rule spends effort in proportion to that.

Neighbours are taken along a path through the points: by increasing abscissa for one
independent variable (an axis), and along a space-filling curve for several.
"""

cimport cython
from cpython.ref cimport PyObject
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, exp, log, square
from cqdds._core.inline.ranking cimport rank_by_key, sort_by_key
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row, total

import numpy as np

# K. The periodogram of noise exceeds ln M + K with a probability of about exp(-K), or 2%.
cdef double PEAK_MARGIN = 4.0
# C. The threshold is two standard deviations at 200 points. It is more with more points,
# where a false alarm wastes more work.
cdef double CORRELATION_FACTOR = 0.8
# Under a robust loss, a residual's distance from the median of its neighbours is clipped
# to this multiple of the typical distance: three standard deviations of normal noise.
cdef double OUTLIER_FACTOR = 5.0
# Points without abscissae are in a meaningful order already if the model's derivatives
# have at least this lag-1 autocorrelation.
cdef double SMOOTH_CORRELATION = 0.5

# A peak from `PowerScreen` is measured again if it reaches this share of ln M + K.
cdef double SCREEN_MARGIN = 0.999

cdef enum:
    MAX_AXES = 3       # the independent variables that are examined
    MEDIAN_WINDOW = 5  # the points in the running median that finds outliers

cdef enum:
    # The kinds of feature: a maximum, a minimum, and a step up or down.
    BUMP, DIP, EDGE, FEATURE_KINDS


# A feature covers `count` points of the path, from its point number `first`.
cdef struct Feature:
    Py_ssize_t first, count
    double strength  # the sum of squares that it explains


cdef inline void keep_stronger(
    Feature* best, Py_ssize_t last, Py_ssize_t count, double strength
) noexcept nogil:
    if strength > best.strength:
        best[0] = Feature(last + 1 - count, count, strength)


@cython.final
cdef class Pattern:
    cdef Py_ssize_t size  # M
    cdef Py_ssize_t axes  # 0 if no abscissae are known; the points' indices then serve
    cdef bint is_robust   # the loss is, so outliers are expected and are no pattern
    cdef Py_ssize_t[::1] path
    cdef bint is_in_order  # the path is known to be the given order
    cdef Py_ssize_t[::1] sort_buffer
    cdef list periodograms                # one for each axis
    cdef PyObject* periodogram[MAX_AXES]  # the same, for use without the GIL

    cdef double max_noise_power  # ln M + K
    cdef double threshold        # t

    # The result of the latest `analyse`.
    cdef double[::1] values  # the residuals, with any outliers clipped
    cdef double mean
    cdef bint is_noise
    cdef double periodic   # the share of squares that a significant sine explains, or 0
    cdef double patterned  # the largest share that may be a pattern of any kind

    def __init__(self, State state, curve, Py_ssize_t size, bint is_robust) -> None:
        """`curve` is the fit's `Curve`, which knows `size` points or none."""
        cdef Py_ssize_t axis
        self.size = size
        self.axes = len(curve.places)
        self.is_robust = is_robust
        self.max_noise_power = log(size) + PEAK_MARGIN
        self.threshold = sqrt(CORRELATION_FACTOR * log(size + 1) / size)
        self.values = state.scratch(size)
        self.path = curve.path if self.axes else np.arange(size)
        self.sort_buffer = state.index_scratch(1 if self.axes else size // 2 + 1)
        axes = curve.places or [np.arange(float(size))]
        self.periodograms = [Periodogram(state, abscissae) for abscissae in axes]
        for axis in range(len(axes)):
            self.periodogram[axis] = <PyObject*>self.periodograms[axis]

    cdef inline double frequency(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).frequency

    cdef inline double second_frequency(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).second_frequency

    cdef inline double nyquist(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).nyquist

    cdef inline double abscissa(self, Py_ssize_t axis, Py_ssize_t point) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).abscissae[point]

    cdef inline double lowest(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).lowest

    cdef inline double span(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).span

    cdef void analyse(self, const double* residuals) noexcept nogil:
        """Apply the two tests for noise."""
        cdef double power = 0.0
        cdef Py_ssize_t axis
        copy_row(&self.values[0], residuals, self.size)
        if self.is_robust and self.size >= MEDIAN_WINDOW:
            self.clip_outliers(residuals)
        self.mean = total(&self.values[0], self.size) / self.size
        for axis in range(max(1, self.axes)):
            (<Periodogram>self.periodogram[axis]).scan(&self.values[0], self.mean)
            power = max(power, (<Periodogram>self.periodogram[axis]).power)
        self.judge(&self.values[0], power)

    cdef void judge(self, const double* values, double power) noexcept nogil:
        """Apply them to values whose periodogram has this highest peak."""
        cdef bint has_sine = power > self.max_noise_power
        cdef double correlation = self.autocorrelation(values), threshold = self.threshold
        self.is_noise = correlation < threshold and not has_sine
        self.periodic = min(1.0, 2.0 * power / self.size) if has_sine else 0.0
        self.patterned = clamp(
            max(correlation + threshold, self.periodic), threshold, 1.0
        )

    cdef void clip_outliers(self, const double* residuals) noexcept nogil:
        """A form of Hampel's filter, which keeps a peak of three points or more.

        The typical distance from the running median is the geometric mean.
        """
        cdef double[MEDIAN_WINDOW] window
        cdef Py_ssize_t[MEDIAN_WINDOW] order
        cdef double sum_of_logs = 0.0, median
        cdef Py_ssize_t i, k, first, count = 0
        for i in range(self.size):
            first = min(max(0, i - MEDIAN_WINDOW // 2), self.size - MEDIAN_WINDOW)
            for k in range(MEDIAN_WINDOW):
                window[k] = residuals[self.path[first + k]]
            rank_by_key(order, MEDIAN_WINDOW, window, NULL)
            median = window[order[MEDIAN_WINDOW // 2]]
            self.values[self.path[i]] = median
            if window[i - first] != median:
                sum_of_logs += log(fabs(window[i - first] - median))
                count += 1
        cdef double limit = OUTLIER_FACTOR * exp(sum_of_logs / max(1, count))
        for i in range(self.size):
            self.values[i] += clamp(residuals[i] - self.values[i], -limit, limit)

    cdef double autocorrelation(self, const double* values) noexcept nogil:
        """At lag 1: along the path or in the given order, whichever is the larger.

        The given order matters if the data is several curves joined end to end.
        """
        cdef double products = 0.0
        cdef Py_ssize_t i
        for i in range(1, 0 if self.is_in_order else self.size):
            products += values[self.path[i - 1]] * values[self.path[i]]
        cdef double in_order = dot(values, values + 1, self.size - 1)
        products = in_order if self.is_in_order else max(products, in_order)
        return products / (dot(values, values, self.size) or 1.0)

    cdef bint order_by_derivatives(
        self, const double* columns, Py_ssize_t stride, Py_ssize_t dim
    ) noexcept nogil:
        """Lay the path for points without abscissae, from the columns of the Jacobian.

        Points with similar derivatives are taken to be neighbours, so the path is sorted
        by the sum of the normalised columns. If that sum is smooth in the given order,
        the given order is kept, and the result is True.
        """
        cdef double* keys = &self.values[0]
        cdef double squares
        cdef Py_ssize_t i, j
        fill_row(keys, 0.0, self.size)
        for j in range(dim):
            squares = dot(columns + j * stride, columns + j * stride, self.size)
            if 0 < squares < INFINITY:
                add_row(keys, 1 / sqrt(squares), columns + j * stride, self.size)
        cdef double mean = total(keys, self.size) / self.size
        for i in range(self.size):
            self.path[i] = i
            keys[i] -= mean
        cdef double products = dot(keys, keys + 1, self.size - 1)
        if products >= SMOOTH_CORRELATION * dot(keys, keys, self.size):
            return True
        sort_by_key(&self.path[0], self.size, keys, &self.sort_buffer[0])
        return False

    cdef inline double along(self, Py_ssize_t i) noexcept nogil:
        """Value number i of the path, less the mean. It is 0 beyond the path's ends."""
        return self.values[self.path[i]] - self.mean if 0 <= i < self.size else 0.0

    cdef void find_features(self, Feature* features) noexcept nogil:
        """Write the strongest feature of each kind in the latest residuals.

        These are matched filters. Three adjacent windows of w points slide along the
        path, with sums B, I and A (before, inside and after). A bump or a dip explains
        the squares (2 I - B - A)² / 6 w, to which a linear drift adds nothing. An edge
        explains (A - I)² / 2 w, and is given about a quarter of the window as its width.
        w grows by half each time. Under a robust loss it starts at 2, since a single
        point is an outlier.
        """
        cdef Py_ssize_t kind, last, w = 2 if self.is_robust else 1
        cdef double before, inside, after, excess
        for kind in range(FEATURE_KINDS):
            features[kind] = Feature(0, 1, 0.0)
        while 2 * w <= self.size:
            before = inside = after = 0.0
            for last in range(-w, self.size):  # the last point of the middle window
                before += self.along(last - w) - self.along(last - 2 * w)
                inside += self.along(last) - self.along(last - w)
                after += self.along(last + w) - self.along(last)
                if last >= w - 1:
                    excess = 2 * inside - before - after
                    kind = BUMP if excess > 0 else DIP
                    keep_stronger(&features[kind], last, w, square(excess) / (6 * w))
                if w - 1 <= last < self.size - w:
                    keep_stronger(
                        &features[EDGE], last + 1 + w // 8, 2 + w // 4,
                        square(after - inside) / (2 * w),
                    )
            w += (w + 1) // 2


@cython.final
cdef class NoiseTest:
    """The same tests for Python, on the residuals of many curves with one `x`."""

    cdef Pattern pattern
    cdef list screens  # one for each axis
    cdef readonly double threshold  # t: the share of pattern that noise may hide

    def __init__(self, curve, Py_ssize_t size, bint is_robust) -> None:
        self.pattern = Pattern(State(None, False), curve, size, is_robust)
        self.pattern.is_in_order = np.array_equal(self.pattern.path, np.arange(size))
        self.threshold = min(self.pattern.threshold, 1.0)
        self.screens = [(<Periodogram>p).screen() for p in self.pattern.periodograms]

    def analyse(self, const double[:, ::1] residuals):
        """Whether each row is noise, and the largest share that may be a pattern."""
        cdef unsigned char[::1] is_noise = np.empty(len(residuals), np.uint8)
        cdef double[::1] patterned = np.empty(len(residuals))
        cdef Py_ssize_t i
        cdef double limit = SCREEN_MARGIN * self.pattern.max_noise_power
        # Outliers must be clipped first, so robust residuals are not screened.
        highest = np.full(len(residuals), INFINITY if self.pattern.is_robust else 0.0)
        for screen in [] if self.pattern.is_robust else self.screens:
            highest = np.maximum(highest, screen.highest_powers(residuals))
        cdef const double[::1] powers = highest
        with nogil:
            for i in range(residuals.shape[0]):
                if powers[i] < limit:
                    self.pattern.judge(&residuals[i, 0], powers[i])
                else:
                    self.pattern.analyse(&residuals[i, 0])
                is_noise[i] = self.pattern.is_noise
                patterned[i] = self.pattern.patterned
        return is_noise.base != 0, patterned.base
