"""Classify arrivals while fitting flat layers, after Martinez, Gunning and Hauser.

The paper is "Combining arrival classification and velocity model building using
expectation-maximization".
"""
