"""From counts to expectation values: readout mitigation and zero-noise extrapolation."""
