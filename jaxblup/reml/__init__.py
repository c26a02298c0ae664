"""Restricted maximum likelihood: scores and traces, the updates, and the fit."""
