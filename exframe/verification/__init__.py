"""Scores, their certainty and the verdict, from labelled arrays. Nothing here imports torch."""
