"""Whole jobs: a spectrum, a scan, their files and their plots."""
