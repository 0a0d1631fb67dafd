"""A deadline that is cheap to test after every evaluation.

Reading the monotonic clock costs as much as a cheap objective, so it is read only once in
`stride` tests. The stride doubles while the readings are close together, and otherwise
returns to 1. The calendar time in whole seconds costs almost nothing, so any change in it
also forces a reading. That reveals a slow evaluation among fast ones.
"""

from cpython.time cimport monotonic
from libc.time cimport time as whole_seconds, time_t

# The stride grows while readings are less than this many seconds apart.
cdef double SHORT_INTERVAL = 2e-4


cdef struct Timer:
    double deadline       # by the monotonic clock
    double last_read      # the latest reading of that clock
    time_t second         # the calendar time of that reading
    Py_ssize_t stride     # the number of tests between readings
    Py_ssize_t countdown  # the number of tests until the next reading


cdef inline Timer timer_for(double seconds) noexcept nogil:
    cdef Timer timer
    timer.last_read = monotonic()
    timer.second = whole_seconds(NULL)
    timer.deadline = timer.last_read + seconds
    timer.stride = timer.countdown = 1
    return timer


cdef inline bint has_run_out(Timer* timer, Py_ssize_t longest_stride) noexcept nogil:
    """Test the deadline, reading the clock at least once in `longest_stride` tests."""
    cdef time_t second = whole_seconds(NULL)
    timer.countdown -= 1
    if timer.countdown and second == timer.second:
        return False
    cdef double now = monotonic()
    cdef bint is_quick = now - timer.last_read < SHORT_INTERVAL
    timer.stride = min(2 * timer.stride, longest_stride) if is_quick else 1
    timer.countdown = timer.stride
    timer.last_read = now
    timer.second = second
    return now >= timer.deadline
