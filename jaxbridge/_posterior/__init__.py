"""`Posterior`: a source's density and draws, vetted and ready for any method."""
