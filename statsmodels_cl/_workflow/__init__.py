"""Specify, fit and select: what joins the stages."""
