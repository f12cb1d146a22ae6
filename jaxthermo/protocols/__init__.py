"""Coefficients that follow an unknown protocol in time, by Bayesian regression."""
