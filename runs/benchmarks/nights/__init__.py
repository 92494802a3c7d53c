"""Joined jobs, on observations from fftvis and hera_sim."""
