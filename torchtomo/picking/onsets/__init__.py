"""From those probabilities to a few candidate onsets on each trace, with their errors."""
