"""The driver that runs every iterative method. Start with `method.py`, and then `driver.py`."""
