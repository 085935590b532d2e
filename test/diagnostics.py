"""Asserts which diagnostics a block reports, by their codes."""

from contextlib import contextmanager

from qiskit_excited.core.diagnostics import collected


@contextmanager
def reports(*codes, among_others=False):
    """The block warns of each of these codes, and of no other. Yields the diagnostics."""
    with collected() as found:
        yield found
    assert set(codes) <= {each.code for each in found}, [(each.code, str(each)) for each in found]
    if not among_others:
        others = [e for e in found if e.code not in codes and e.is_warning]
        assert not others, [(each.code, str(each)) for each in others]
