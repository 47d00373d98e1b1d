"""Joint models: several likelihoods on shared terms. `densurf.joint` exports their public names."""
