"""Forecasts and utility for owners, and estimates for recipients."""
