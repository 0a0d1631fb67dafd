"""Where each descent of a fit starts. The policy keeps this in the descent's `label`."""

cdef enum:
    FROM_PORTFOLIO = -1  # it is one of the portfolio's, whose labels mean something else
    FROM_GUESS = 0       # the first descent: from the best row of x0, or a random point
    FROM_OTHER_ROW = 1   # from a row of x0, if there are several
    FROM_RESTART = 2     # from the result of a residual-guided restart
    CONTINUATION = 3     # from a best point at which no descent has come to its end
    FROM_SYMMETRY = 4    # from a point that may be the best minimum in another form
    ORIGIN_COUNT = 5
