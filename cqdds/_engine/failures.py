"""Which exceptions may be treated as failed evaluations."""

from cqdds._workers.exception_transport import modules_of

_DOMAIN_ERRORS = (
    "math domain error",
    "cannot convert float NaN to integer",
    # The first, as Python words it from 3.14.
    "expected a positive input",
    "expected a nonnegative input",
    "expected a finite input",
    "expected a number in range from",
)
# These tell of the machine or of a slip in the code, and not of the point.
_NOT_OF_THE_POINT = (MemoryError, OSError, StopIteration, ImportError, NameError)


def raising_module(error: BaseException) -> str:
    """The name of the module that raised it, here or in a worker."""
    return ["", *modules_of(error)][-1]


def is_out_of_range(error: BaseException) -> bool:
    """Whether `math`, NumPy or SciPy refused a number, as an interpolator does."""
    if not isinstance(error, ValueError | RuntimeError):
        return isinstance(error, ArithmeticError)
    library = raising_module(error).partition(".")[0]
    return library in ("numpy", "scipy") or str(error).startswith(_DOMAIN_ERRORS)


def is_model_failure(error: BaseException) -> bool:
    """Whether a model may have raised it because of its parameters."""
    return isinstance(error, Exception) and not isinstance(error, _NOT_OF_THE_POINT)


