"""Covariance structures K over the levels of a random term, whose variance is G ⊗ K."""
