"""Loops and derivative rules that let adaptive methods pass through jit, vmap and grad."""
