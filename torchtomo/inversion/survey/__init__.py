"""What is settled before any model: the usable picks, the site and the grid."""
