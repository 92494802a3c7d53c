"""The likelihood of a whole array, whose missing sky is local in the uv plane."""
