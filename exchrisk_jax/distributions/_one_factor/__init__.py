"""Sums of terms driven by one normal factor: the form of every comonotonic bound."""
