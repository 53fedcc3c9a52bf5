"""The probability of a rare event: approach it by levels, fit a proposal, and weigh fresh draws."""
