"""RANSAC fits of moveout, after Zhu, Liu and McClellan.

The paper is "An automatic arrival time picking method based on RANSAC curve fitting".
"""
