"""`RuntimeDevice`: an IBM backend, real or fake, as an estimator and a sampler.

A call starts in ``primitives``, which has its circuits transpiled by ``compilation``. The
``runner`` batches them into jobs, checks those against the ``budget`` and a ``rehearsal``, records
them in the journal, and runs them on IBM's ``service`` or on a ``fake`` backend.

Throughout, a *wire* is a qubit of a transpiled circuit. Wire ``i`` runs on the ``i``-th of the
physical qubits that were chosen for the run.
"""
