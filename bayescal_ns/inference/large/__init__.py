"""Evidences with thousands of parameters, from a few curvatures."""
