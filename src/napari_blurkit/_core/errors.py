"""The errors that users meet. Each message gives the value found and the remedy."""


class InputError(ValueError):
    """An array or an option that a function cannot work with."""


class FileError(OSError):
    """A file that cannot be read or written."""


class CancelledError(Exception):
    """The user stopped the work."""


def explain(error: BaseException) -> str:
    """Put an error into one plain sentence, for a dock or the shell."""
    if isinstance(error, MemoryError):
        return "There is not enough memory for this. Open the data from a file, so that it is read in chunks."
    if isinstance(error, ValueError | OSError):
        return str(error)
    return f"Something unexpected went wrong ({type(error).__name__}: {error})."
