"""Arrays as text in a JSON file, with every digit, so that a resumed run goes on unchanged."""

from base64 import b64decode, b64encode

import numpy as np


def array_text(array: np.ndarray, dtype: str = "<f8") -> str:
    """The array's values in base64, without its shape."""
    return b64encode(np.asarray(array, dtype).tobytes()).decode()


def array_from(text: str, name: str, dtype: str = "<f8") -> np.ndarray:
    """The inverse of `array_text`, as a flat array. ``name`` is for the error."""
    values = np.frombuffer(b64decode(text, validate=True), dtype)
    if not np.isfinite(values).all():
        raise ValueError(f"its {name} are not finite")
    return values
