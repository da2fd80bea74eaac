"""An interface carried by a flow."""
