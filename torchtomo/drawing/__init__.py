"""Matplotlib drawings of plain arrays. Nothing here needs torch, so helper processes can draw."""

# Between these values of the map `constraint`, a cell goes from faded to full colour.
FADE = (0.1, 0.32)
