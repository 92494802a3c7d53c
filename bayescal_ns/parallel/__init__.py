"""All use of MPI."""
