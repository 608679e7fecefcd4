"""Heterogeneous portfolios: discretisation, factor quadrature and the conditional FFT."""
