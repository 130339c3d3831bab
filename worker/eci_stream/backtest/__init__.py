"""Backtests: `replay` over arrays or a data frame, and the comparison of methods."""
