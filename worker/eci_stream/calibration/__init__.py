"""The calibration methods. Importing this package loads neither numpy nor numba."""
