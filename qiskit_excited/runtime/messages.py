"""Quote other libraries' errors in our own messages."""


def one_line(error: BaseException) -> str:
    """The message of an error, without line breaks or the quotes that Qiskit puts around it."""
    return " ".join(str(getattr(error, "message", error)).split()) or type(error).__name__
