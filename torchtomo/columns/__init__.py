"""What is read off a finished model, straight down from the ground: profiles and statics."""
