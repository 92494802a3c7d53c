"""One solution for many pieces: each is reduced to measurements, and those are added."""
