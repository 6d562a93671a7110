"""Random ground, wavelets and noise, for training, the demo and the tests."""
