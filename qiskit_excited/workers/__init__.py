"""Independent jobs on local processes or a cluster."""
