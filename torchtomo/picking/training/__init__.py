"""Training the network on synthetics, and fine-tuning it on a user's picks."""
