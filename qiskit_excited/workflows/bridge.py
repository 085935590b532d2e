"""BRIDGE."""
P = dict.fromkeys("eigenvalues eigenvalue_stds unmitigated_eigenvalues method_errors optimal_values effective_eigenvalues shift excitation_energies excitation_energy_stds excitation_energy_quartiles unmitigated_excitation_energies complex_roots h_matrix h_matrix_std m_matrix m_matrix_std q_matrix q_matrix_std sampled_eigenvalues control_eigenvalues".split(), 1) | {"variances": 2}
def rescale(result, scale):
    for n, p in P.items():
        if (v := getattr(result, n, None)) is not None:
            setattr(result, n, v * scale**p)
