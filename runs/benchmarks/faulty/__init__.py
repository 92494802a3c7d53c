"""Observations with one fault each, and whether a run then gives wrong gains in silence."""
