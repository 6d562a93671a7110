"""The page on which a person checks and corrects picks, and the loopback server behind it."""
