"""Data terms (f0), priors (f1) with their steps, and constraints."""
