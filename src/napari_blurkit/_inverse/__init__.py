"""Blur operators with exact adjoints, and the solvers that invert any of them."""
