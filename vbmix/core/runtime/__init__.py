"""Compiling, the cache of compiled programs, progress and safe writing."""
