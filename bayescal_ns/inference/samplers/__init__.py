"""The nested samplers, behind one interface."""
