"""The unit that is most often taken for metres."""

FOOT = 0.3048
