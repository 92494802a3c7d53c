"""What a competitor adds to the covariance of the data, behind one interface."""
