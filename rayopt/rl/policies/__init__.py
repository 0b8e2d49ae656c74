"""Networks, action distributions, scaling, the saved policy and its export."""
