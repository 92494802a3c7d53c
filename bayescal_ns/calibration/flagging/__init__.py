"""Interference and dead antennas that the files leave unflagged."""
