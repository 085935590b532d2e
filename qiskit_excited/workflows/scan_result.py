"""Pickles written by release 0.1.0 look for `Scan` in this module, so it must stay."""

from qiskit_excited.workflows.scans.result import Scan

__all__ = ["Scan"]
