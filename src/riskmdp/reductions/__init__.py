"""Each turns a problem into a simpler one, and maps the policy and the bound back."""
