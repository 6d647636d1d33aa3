"""Pure tensor functions. Nothing here knows about models, data sets or Lightning."""
