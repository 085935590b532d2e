"""Values of states: exactly, or from shots.

A solver asks its questions through the ``protocol``, and ``choice`` picks who answers: ``exact``
by linear algebra, or ``on_primitives`` with real ``circuits`` in ``jobs``.

States that are already known can get a ``planned`` measurement. Each is tapered and refitted
(``shallow``), its ``preparation`` is weighed against the noise, and ``allocation`` shares the shots
among its bases. Its measured ``density`` matrix then gives the matrix elements.
"""
