"""The whole-array benchmark: observations from fftvis and hera_sim, the peers, and the scores."""
