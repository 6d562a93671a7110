"""What the tensor sweeps and the compiled ones must agree on."""

# τ of a node that no wave has reached, in units of the mean slowness.
UNREACHED = 1e6
# A round is one sweep in every direction. Ordinary ground settles in two or three.
MAX_ROUNDS = 30
TOLERANCE = 1e-3
# Where the ellipse differs much from the source's, the known part of ∇r could exceed the whole.
# This share of |∇r|² is always left to the neighbours.
LEAST_UNKNOWN = 0.05
# Sources often lie exactly on a node or halfway between two, where rounding would decide which
# nodes count as theirs. So those limits lie this share of a cell to one side.
HAIR = 1e-3
