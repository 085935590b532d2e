"""Errors and the small types that every floor shares."""
