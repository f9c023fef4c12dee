"""What counts as zero."""

# A share of information or variance below this is none. It lies far above rounding
# error, so that every processor takes the same branch.
NEGLIGIBLE_SHARE = 1e-10
