"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """`result.status`."""

    RUNNING = -1
    CONVERGED = 0
    MAXFEV = 1
    MAXITER = 2
    TARGET = 3
    STALL = 4
    UNBOUNDED = 5
    MAXTIME = 6
    RAISED = 7
    EXHAUSTED = 8
    CALLBACK = 99
