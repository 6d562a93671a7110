"""Terms: data, each with its noise and a differentiable prediction from the maps."""
