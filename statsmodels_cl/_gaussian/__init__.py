"""How to condition and draw the latent normal. It knows nothing of margins."""
