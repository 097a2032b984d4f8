"""Cells that are known only to lie between two bounds. updates.py has the E-step for them."""
