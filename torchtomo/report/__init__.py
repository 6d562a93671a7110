"""Figures of results, and the self-contained HTML reports that hold them."""
