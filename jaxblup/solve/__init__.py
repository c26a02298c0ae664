"""Henderson's equations: matrix-free by conjugate gradients, or exactly by factorisation."""
