"""Finite differences for a sparse Jacobian, with several variables in each evaluation.

Two variables that affect no residual in common can be probed together, because each
residual's change then belongs to one of them. So the variables are put in groups by
greedy colouring, and a Jacobian takes one evaluation for each group (Curtis, Powell and
Reid, "On the estimation of sparse Jacobian matrices", 1974).

The base class plans its probes as usual. This class merges those of the same group and
side into one evaluation, and afterwards gives each probe the outcome that it would have
had alone.

A wrong pattern would give a wrong Jacobian. It shows if a residual changes that no
variable of a group should affect. A group may cover every residual, so each descent also
makes one evaluation in which most variables move, but none of those of some residuals.
Once the pattern has proved wrong, probes are no longer merged.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row, fill_row, largest_gap
from cqdds._core.local cimport Point, Scaling, StallInfo
from cqdds._core.schedule cimport Context

import numpy as np


def group_columns(pattern):
    """The group of each column: the first with which it has no row in common."""
    columns = np.ascontiguousarray(pattern.T)
    groups = np.empty(len(columns), np.intp)
    is_covered = np.zeros_like(columns)  # the rows that each group has so far
    count = 0
    for j, column in enumerate(columns):
        group = is_covered[:count + 1, np.flatnonzero(column)].any(axis=1).argmin()
        is_covered[group] |= column
        groups[j] = group
        count = max(count, group + 1)
    return groups


@cython.final
cdef class GroupedDifferences(JacobianDifferences):
    cdef const unsigned char[:, ::1] affects  # [j, i]: variable j affects residual i
    cdef Py_ssize_t[::1] groups               # of each variable
    cdef Py_ssize_t is_pattern_wrong

    # The test of the pattern, which is the last evaluation of a descent's first batch.
    cdef Py_ssize_t is_test_due, is_testing
    cdef Py_ssize_t[::1] is_held  # the test leaves this variable alone
    cdef double[::1] test_outcome

    cdef Py_ssize_t merged            # the probes in the evaluations; 0 if none is merged
    cdef Py_ssize_t[::1] evaluations  # the index of the evaluation of each in `batch`
    cdef Py_ssize_t[::1] slots        # workspace: the evaluation of each group and side
    cdef double[::1] unexplained      # workspace: an outcome

    def __init__(self, State state, Context context, Scaling scaling) -> None:
        JacobianDifferences.__init__(self, state, context, scaling)
        pattern = context.task.sparsity
        self.affects = np.ascontiguousarray(pattern.T).view(np.uint8)
        self.groups = group_columns(pattern)
        cdef Py_ssize_t probes = 2 * self.dim
        state.count("grouped.is_pattern_wrong", &self.is_pattern_wrong, False, 0, 1)
        state.count("grouped.merged", &self.merged, 0, 0, probes)
        state.count("grouped.is_test_due", &self.is_test_due, False, 0, 1)
        state.count("grouped.is_testing", &self.is_testing, False, 0, 1)
        self.is_held = state.index_row("grouped.is_held", self.dim, 2)
        self.test_outcome = state.row("grouped.test_outcome", self.residuals)
        self.evaluations = state.index_row("grouped.evaluations", probes, probes)
        self.slots = state.index_scratch(probes)
        self.unexplained = state.scratch(self.residuals)

    cdef void begin(self, bint is_guess) noexcept nogil:
        JacobianDifferences.begin(self, is_guess)
        self.is_test_due = True

    cdef void merge(self) noexcept nogil:
        """Replace the `count` probes by their evaluations, unless that has been done."""
        cdef Py_ssize_t k, probe, slot
        if self.merged > 0 or self.is_pattern_wrong:
            return
        for k in range(2 * self.dim):
            self.slots[k] = -1
        self.merged, self.count = min(self.count, 2 * self.dim), 0
        for k in range(self.merged):
            probe = self.batch[k]
            slot = 2 * self.groups[probe >> 1] + (probe & 1)
            if self.slots[slot] < 0:
                self.slots[slot] = self.count
                self.count += 1
            self.evaluations[k] = self.slots[slot]
        self.is_testing = self.is_test_due and 0 < self.count < self.merged
        if self.is_testing:
            self.choose_held_variables()
            self.count += 1

    cdef void choose_held_variables(self) noexcept nogil:
        """Hold the variables of random residuals, until about a third are held."""
        cdef Py_ssize_t i, j, _, held = 0
        for j in range(self.dim):
            self.is_held[j] = False
        for _ in range(self.dim):
            i = self.domain.stream.below(self.residuals)
            for j in range(self.dim):
                if self.affects[j, i] and not self.is_held[j]:
                    self.is_held[j] = True
                    held += 1
            if 3 * held >= self.dim:
                return

    cdef inline bint is_test(self, Py_ssize_t index) noexcept nogil:
        return self.merged > 0 and self.is_testing and index == self.count - 1

    cdef void judge_test(self, Point at) noexcept nogil:
        """A residual that only held variables should affect must not have changed."""
        cdef Py_ssize_t i, j
        self.is_test_due = False
        for j in range(self.dim):
            for i in range(self.residuals):
                if self.affects[j, i] and not self.is_held[j]:
                    self.test_outcome[i] = at.outcome[i]
        if largest_gap(&self.test_outcome[0], &at.outcome[0], self.residuals) > 0:
            self.is_pattern_wrong = True

    cdef void request(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        self.merged = 0
        JacobianDifferences.request(self, x, near, curvatures)
        self.merge()

    cdef bint refine(
        self, Point at, const double* curvatures, StallInfo stall
    ) noexcept nogil:
        self.merged = 0
        JacobianDifferences.refine(self, at, curvatures, stall)
        self.merge()
        return self.count > 0

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        cdef Py_ssize_t j, k
        if self.merged == 0:
            JacobianDifferences.write(self, index, x)
            return
        copy_row(x, &self.centre[0], self.dim)
        if self.is_test(index):
            for j in range(self.dim):
                if not self.is_held[j]:
                    x[j] = self.scaling.add_step(j, x[j], self.offsets[2 * j])
        for k in range(self.merged):
            if self.evaluations[k] == index:
                j = self.batch[k] >> 1
                x[j] = self.scaling.add_step(j, x[j], self.offsets[self.batch[k]])

    cdef void observe(
        self, Py_ssize_t index, const double* x, double cost, const double* outcome
    ) noexcept nogil:
        cdef Py_ssize_t k
        if self.merged == 0:
            JacobianDifferences.observe(self, index, x, cost, outcome)
        elif self.is_test(index) and cost < INFINITY:
            copy_row(&self.test_outcome[0], outcome, self.residuals)
        elif self.is_test(index):  # a failure shows nothing, and NaN makes no gap
            fill_row(&self.test_outcome[0], NAN, self.residuals)
        for k in range(self.merged):
            if self.evaluations[k] == index:
                JacobianDifferences.observe(self, k, x, cost, outcome)

    cdef bint learn(self, Point at) noexcept nogil:
        cdef Py_ssize_t index
        if self.merged > 0:
            for index in range(self.count):
                self.separate(index, at)
            if self.is_testing:
                self.judge_test(at)
            if self.is_pattern_wrong:  # evaluate the same probes one at a time
                self.count, self.merged = self.merged, 0
                return False
        self.merged = 0
        if JacobianDifferences.learn(self, at):
            return True
        self.merge()
        return False

    cdef void separate(self, Py_ssize_t index, Point at) noexcept nogil:
        """Leave each probe of an evaluation only the changes that its variable makes."""
        cdef const double* centre = &at.outcome[0]
        cdef double* unexplained = &self.unexplained[0]
        cdef Py_ssize_t i, k, probe
        cdef bint is_first = True
        for k in range(self.merged):
            probe = self.batch[k]
            if self.evaluations[k] != index or not self.costs[probe] < INFINITY:
                continue
            if is_first:
                copy_row(unexplained, &self.outcomes[probe, 0], self.residuals)
                is_first = False
            # The group's cost says nothing of one variable, and a fit needs no gradient.
            self.costs[probe] = at.cost
            for i in range(self.residuals):
                if self.affects[probe >> 1, i]:
                    unexplained[i] = centre[i]
                else:
                    self.outcomes[probe, i] = centre[i]
        if not is_first and largest_gap(unexplained, centre, self.residuals) > 0:
            self.is_pattern_wrong = True
