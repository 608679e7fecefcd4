"""The ways in which the library declines to give a number, or doubts one."""

__all__ = ["AccuracyError", "InputError", "SimulationWarning", "UnsupportedTransformation"]


class InputError(ValueError):
    """An argument or a file is not valid.

    The message names the cause. It puts an argument's name in backticks, and the command line
    shows the flag of that name in its place.
    """


class InfeasibleError(InputError):
    """Each input is valid, but no law or portfolio meets them all."""


class UnsupportedTransformation(InputError):
    """The call has no right value under this use of `jit`, `vmap`, `grad` or `hessian`.

    The message says what is not supported, and what to do instead.
    """


class AccuracyError(ArithmeticError):
    """The input was valid, but the computation failed its own check."""


class SimulationWarning(UserWarning):
    """A simulated figure has too few paths behind it, or missed the precision that was asked."""
