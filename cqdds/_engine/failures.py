"""Which exceptions may be treated as failed evaluations."""

# Pickles of release 0.3.0 look for these two classes here.
from cqdds._workers.attempts import Cause, Failure  # noqa: F401
from cqdds._workers.exception_transport import modules_of

# The beginnings of the messages with which Python rejects a number.
_DOMAIN_ERRORS = (
    "math domain error",
    "cannot convert float NaN to integer",
    # From Python 3.14, these replace "math domain error".
    "expected a positive input",
    "expected a nonnegative input",
    "expected a finite input",
    "expected a number in range from",
)
# These indicate a fault of the machine or a bug, whatever the point.
_UNRELATED_TO_THE_POINT = (MemoryError, OSError, StopIteration, ImportError, NameError)


def raising_module(error: BaseException) -> str:
    """Return the name of the module that raised the error, here or in a worker."""
    return ["", *modules_of(error)][-1]


def is_out_of_range(error: BaseException) -> bool:
    """Whether `math`, NumPy or SciPy rejected a number, as an interpolator may."""
    if not isinstance(error, ValueError | RuntimeError):
        return isinstance(error, ArithmeticError)
    library = raising_module(error).partition(".")[0]
    return library in ("numpy", "scipy") or str(error).startswith(_DOMAIN_ERRORS)


def is_model_failure(error: BaseException) -> bool:
    """Whether a model may have raised the error because of its parameters' values."""
    return isinstance(error, Exception) and not isinstance(error, _UNRELATED_TO_THE_POINT)
