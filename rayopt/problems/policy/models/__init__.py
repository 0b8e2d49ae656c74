"""Policies: networks, action distributions, scaling, the saved file and its export."""
