"""Utilities of rates, the ascent loop and interior-point solvers. None knows what a design is."""
