"""Gaussian mixtures fitted to the histograms of the columns, for tables too long to hold."""
