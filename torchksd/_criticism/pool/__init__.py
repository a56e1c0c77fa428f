"""The rows beside their companions, and the null distribution of a sum over them."""
