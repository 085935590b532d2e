"""Electrons: every chosen string of spin up, paired with every chosen string of spin down."""
