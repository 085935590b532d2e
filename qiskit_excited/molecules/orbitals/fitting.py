"""PySCF's density fitting, made faster for the densities of a CASSCF."""

from typing import Any

import numpy as np
from pyscf import df, lib

# Eigenvalues below this share of a density's largest are rounding error.
_NEGLIGIBLE = 1e-13


class LowRankFitting(df.DF):
    """Hands PySCF each symmetric density as the difference of two sets of occupied orbitals.

    Exchange then costs in proportion to the density's rank, and not to the size of the basis. In a
    CASSCF that rank is at most twice the number of occupied orbitals.
    """

    def get_jk(
        self,
        dm: Any,
        hermi: int = 1,
        with_j: bool = True,
        with_k: bool = True,
        direct_scf_tol: float = 1e-13,
        omega: float | None = None,
    ) -> Any:
        settings = hermi, with_j, with_k, direct_scf_tol, omega
        if hermi != 1 or not (with_j and with_k):
            return super().get_jk(dm, *settings)
        shape = np.shape(dm)
        values, vectors = np.linalg.eigh(np.reshape(dm, (-1, *shape[-2:])))
        values[np.abs(values) < _NEGLIGIBLE * np.abs(values).max(axis=1, keepdims=True)] = 0
        occupations, orbitals = np.vstack([values, -values]).clip(0), np.vstack([vectors] * 2)
        parts = (orbitals * occupations[:, None]) @ orbitals.swapaxes(1, 2)
        found = super().get_jk(
            lib.tag_array(parts, mo_coeff=orbitals, mo_occ=occupations), *settings
        )
        return tuple(np.subtract(*np.split(each, 2)).reshape(shape) for each in found)
