"""One competitor on one span, in the form that inference takes."""
