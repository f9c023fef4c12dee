"""The one engine: margins, a latent normal and terms, evaluated and summed."""
