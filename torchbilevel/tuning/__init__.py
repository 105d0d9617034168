"""Choosing the prior, its weight and the margin, by views that are held back."""
