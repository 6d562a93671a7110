"""Where ground counts as constrained or as anomalous, for the verdict and the figures alike."""

# The map `constraint` is the share of the prior's deviation that the data remove. Below a fifth,
# its own sampling error of a tenth could hardly tell it from none.
CONSTRAINED = 0.2
# Ground is anomalous if its velocity differs by this share from that around it. Sound ground seldom
# does, and pile testing draws its first mark there.
ANOMALOUS = 0.1
# What could have been missed is stated for a zone that is this much slower: a plain defect.
HIDING_CONTRAST = 0.3
# Ground is said to absorb where its 1/Q is this many times the mean, which even rock varies by.
ABSORBING = 1.5
