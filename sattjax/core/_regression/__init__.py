"""Regressions on covariates and a spline of the residual."""
