"""Derivatives that are right at every order, or refused."""
