"""The phase between the feeds and the leakages, given the gains of the parallel hands."""
