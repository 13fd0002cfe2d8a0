"""The methods. Each says which problems it accepts, and `catalog` picks among them."""
