"""The reference solution, from which every fit starts."""
