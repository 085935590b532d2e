"""Conversions between units."""

# CODATA 2022.
EV_PER_HARTREE = 27.211386245981


def minutes_text(seconds: float) -> str:
    """A duration in minutes, with two or more true digits.

    >>> minutes_text(3), minutes_text(200), minutes_text(506_100)
    ('0.05 min', '3.3 min', '8,435 min')
    """
    minutes = seconds / 60
    return f"{minutes:,.{0 if minutes >= 100 else 1 if minutes >= 1 else 2}f} min"
