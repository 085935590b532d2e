from test.runtime.stand_ins import no_network  # noqa: F401
