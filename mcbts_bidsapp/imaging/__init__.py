"""Steps that work on whole images: masks, noise, pooling, registration, regions."""
