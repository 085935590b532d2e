"""A planned measurement of states that are already known: shallow circuits and shared-out shots.

A state is ``tapered`` to the qubits that it needs, and ``fitting`` finds a shallow circuit for it.
``tomography`` estimates its Pauli strings from the shots of all bases at once, the ``planner``
decides how many shots each basis gets, and ``measurement`` runs the whole. ``density`` then gives
matrix elements from those strings.
"""
