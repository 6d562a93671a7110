"""Classify arrivals while fitting flat layers, after Martinez, Gunning and Hauser, "Combining arrival classification
and velocity model building using expectation-maximization"."""
