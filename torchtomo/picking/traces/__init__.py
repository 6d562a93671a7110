"""What is done to traces before the network reads them, and their signal quality."""
