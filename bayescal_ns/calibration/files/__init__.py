"""Gain files, in and out."""
