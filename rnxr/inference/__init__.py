"""Likelihood surfaces and particle MCMC."""
