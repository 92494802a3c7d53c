"""Ways to factorise the covariance, behind one interface."""
