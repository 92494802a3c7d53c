"""Relative gains H, solved from redundancy."""
