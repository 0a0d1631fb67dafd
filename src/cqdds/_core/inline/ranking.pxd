"""A stable sort of indices by key: merge sort, with insertion sort for short runs.

Equal keys keep their order, so a ranking is the same on every platform, which the C
library's `qsort` does not promise.
"""

from libc.string cimport memcpy


cdef inline void sort_by_key(
    Py_ssize_t* order, Py_ssize_t count, const double* keys, Py_ssize_t* spare
) noexcept nogil:
    """Sort `order` by ascending key. `spare` needs room for count / 2 indices."""
    cdef Py_ssize_t half = count >> 1, left = 0, right = half, i, index
    cdef bint from_right
    if count <= 12:  # insertion sort is quicker for so few
        for i in range(1, count):
            index, left = order[i], i
            while left > 0 and keys[index] < keys[order[left - 1]]:
                order[left] = order[left - 1]
                left -= 1
            order[left] = index
        return
    sort_by_key(order, half, keys, spare)
    sort_by_key(order + half, count - half, keys, spare)
    memcpy(spare, order, half * sizeof(Py_ssize_t))
    i = 0
    # The merge has no branch on the keys, which a processor could not predict.
    while left < half and right < count:
        from_right = keys[order[right]] < keys[spare[left]]
        order[i] = order[right] if from_right else spare[left]
        right += from_right
        left += 1 - from_right
        i += 1
    memcpy(order + i, spare + left, (half - left) * sizeof(Py_ssize_t))


cdef inline void rank_by_key(
    Py_ssize_t* order, Py_ssize_t count, const double* keys, Py_ssize_t* spare
) noexcept nogil:
    """Fill `order` with the indices of the keys, lowest first."""
    cdef Py_ssize_t i
    for i in range(count):
        order[i] = i
    sort_by_key(order, count, keys, spare)
