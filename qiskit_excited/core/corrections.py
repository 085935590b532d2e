"""The corrections for the correlation outside an active space."""

# Each value of the option, and how it is written in text.
CORRECTIONS = {"nevpt2": "NEVPT2", "tpbe": "tPBE"}
