"""Whom to breed, and how much."""
