"""Chorin's split of the flow's projection."""
