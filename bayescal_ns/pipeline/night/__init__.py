"""A joined job: many files, cut into pieces, and one solution for them all."""
