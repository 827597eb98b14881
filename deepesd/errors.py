"""The errors a user can act on. Anything else that escapes is a bug."""


class DeepESDError(Exception):
    """Base of every error that deepesd raises on purpose."""


class InputError(DeepESDError):
    """A file or an argument cannot be used. The command exits with 2."""


class RecipeError(InputError):
    """The recipe is not valid."""


class WorkError(DeepESDError):
    """Work that had started could not be finished. The command exits with 1."""
