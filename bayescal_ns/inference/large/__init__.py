"""Evidences with thousands of parameters, from a few curvatures.

The parameters u first climb on a cheap bound of their curvature, and h is tuned with them frozen.
Both then climb together on the exact curvature, which is built again only if they move far
(`search`, `steps`). ln Z about that peak is the sum of a part for the prior's h and a part for the
likelihood's (`peak`), and each has its own surrogate (`attempts`).

There is one start, and the Gaussian of u is never bent. The method so rests on the data far
outnumbering u. On a handful of antennas the weights of the exact draws can be uneven.
"""
