"""Where a model counts as constrained, for the trusted depth, the verdict and the figures alike."""

# The map `constraint` is the share of the prior's deviation that the data remove. Below a fifth,
# its own sampling error of a tenth could hardly tell it from none.
CONSTRAINED = 0.2
