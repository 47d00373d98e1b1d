"""The estimate to report: what was seen, weighted by the ground that it stands for.

docs/explanations/recommended.md gives the method and its reasons.
"""
