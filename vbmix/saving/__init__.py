"""Fits and the jobs' results, in and out of files."""
