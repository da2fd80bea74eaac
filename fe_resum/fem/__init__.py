"""From a UFL form to the terms of its series."""
