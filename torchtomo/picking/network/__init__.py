"""From a gather to each sample's probability of being the onset."""
