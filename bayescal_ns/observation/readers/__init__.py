"""One reader for each kind of visibility source. Each gives what is stored, unrepaired."""
