"""Hard problems whose evidences and posteriors are known by quadrature."""
